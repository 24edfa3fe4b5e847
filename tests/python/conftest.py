import pytest


@pytest.fixture(scope="session")
def pool():
    """Six gloo ranks: see RankPool.run."""
    from rank_pool import RankPool  # only the tests that ask for ranks import torch

    ranks = RankPool()
    yield ranks
    ranks.close()
