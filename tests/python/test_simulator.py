import attn2d
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error")
JOB = {"topology": "dgx-h100", "ranks": 2, "algorithm": "ring", "engine": "analytic"}


def test_a_list_is_not_taken_for_a_number_with_grouped_digits():
    documents = [5000, 262, 144, 3000]
    report = attn2d.simulate(**JOB, documents=documents).to_dict()
    assert report["workload"]["documents"] == documents
    assert not any("262" in warning for warning in report["warnings"])


@pytest.mark.filterwarnings("ignore::attn2d.ReportWarning")
def test_packs_and_lengths_may_be_lists():
    packs = [[4000, 96], [96, 1000, 3000]]
    report = attn2d.simulate(**JOB, packs=[np.array(pack) for pack in packs])
    assert report.to_dict()["packs"]["documents"] == packs
    report = attn2d.simulate(**JOB, lengths=np.array([512, 512, 512]), seq=2048, samples=1)
    assert report.to_dict()["packs"]["documents"] == [[512] * 4]
