import multiprocessing
import os
import time

import numpy as np
import pytest

from feedersafe.errors import InputError, RunError
from feedersafe.system.workers import dask_cluster, in_background, local_processes


def test_error_in_a_job_ends_the_workers_that_are_still_busy():
    with pytest.raises(ValueError, match="non-negative"), local_processes(2) as workers:
        list(workers(time.sleep, [3600, -1]))
    assert multiprocessing.active_children() == []


def test_worker_that_dies_is_reported():
    with pytest.raises(RunError, match="worker process died"), local_processes(2) as workers:
        list(workers(os._exit, [1]))


def test_address_that_is_no_address_is_refused():
    with pytest.raises(InputError, match="--scheduler nonsense://x"), dask_cluster("nonsense://x"):
        pass


def test_cluster_with_no_workers_says_so_and_does_the_jobs_once_one_comes():
    distributed = pytest.importorskip("distributed")
    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    said = []
    with distributed.LocalCluster(n_workers=0, **options) as cluster:

        def say(line):
            said.append(line)
            cluster.scale(1)

        with dask_cluster(cluster.scheduler_address, say) as workers:
            assert dict(workers(abs, [-1, -2])) == {0: 1, 1: 2}
    assert len(said) == 1
    assert "no workers" in said[0]


@pytest.mark.parametrize("arrays", [0, 3])
def test_work_in_the_background_gives_arrays_that_outlast_it_and_can_be_written(arrays):
    def work():
        return [np.arange(n, 5 * n + 3, dtype=np.int8 if n % 2 else float) for n in range(arrays)]

    with in_background(work) as result:
        found = result()
    assert [each.tolist() for each in found] == [each.tolist() for each in work()]
    assert all(each.flags.aligned and each.flags.writeable for each in found)
