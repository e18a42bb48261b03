import gc
import os
from pathlib import Path

import pytest
import threadpoolctl
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "agg"
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=500)
settings.load_profile("seeded")
gc.set_threshold(20_000)


def pytest_collection_finish():
    """The modules and tests last for the whole run, so the garbage collector need not search them again and again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def one_thread_for_dense_algebra():
    """Tests run side by side, and BLAS's waiting threads would spin on each other's cores."""
    import scipy.linalg  # noqa: F401

    threadpoolctl.threadpool_limits(1, "blas")


@pytest.fixture(scope="session")
def data():
    """The folder of real surveys, which are under their own licences and so are not in the repository."""
    folder = Path(os.environ.get("ISDM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        reason = f"the real surveys are not in {folder}; set ISDM_DATA to their folder"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """Writes one of the peers' simulated cases, once for each set of arguments."""
    from harness import write_case

    folders = {}

    def written(*arguments):
        if arguments not in folders:
            folders[arguments] = write_case(tmp_path_factory.mktemp("case"), *arguments)
        return folders[arguments]

    return written
