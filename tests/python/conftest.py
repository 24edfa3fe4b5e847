import os

import pytest


def refuse_missing_library(report):
    """`pytest.importorskip` must not hide a failed installation from CI."""
    if os.environ.get("CI") and report.skipped and "could not import" in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"in CI: {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return refuse_missing_library((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return refuse_missing_library((yield))


@pytest.fixture(scope="session")
def pool():
    """Six gloo ranks: see RankPool.run."""
    from rank_pool import RankPool  # only the tests that ask for ranks import torch

    ranks = RankPool()
    yield ranks
    ranks.close()


@pytest.fixture(scope="session")
def jobs():
    """jobs(size, function, *args), for code that takes the whole job, as a trainer does."""
    from rank_pool import RankPool

    pools = {size: RankPool(size) for size in (1, 2, 4)}
    yield lambda size, *call: pools[size].run(size, *call)
    for ranks in pools.values():
        ranks.close()
