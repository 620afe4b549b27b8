import os
import signal
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import pytest
from cases import queue

from caretwin_models import tandem
from toolkit import Exponential, ModelError, Optimiser, Simulation, Station, WorkerError
from toolkit.cli import main
from toolkit.simulation import cluster

distributed = pytest.importorskip("distributed", reason="needs the extra [cluster]")


def plan(**options):
    return Optimiser(tandem(), seed=4, effort=0.05, **options).run().to_dict()


@pytest.fixture(scope="module")
def alone():
    return plan(workers=1)


@pytest.mark.long
def test_a_seed_gives_the_same_plan_whatever_the_workers(alone):
    assert plan(workers=3) == alone
    with ThreadPoolExecutor(2) as executor:
        assert plan(executor=executor) == alone


@pytest.mark.long
def test_a_cluster_gives_the_same_plan_though_a_worker_is_killed(alone):
    killed = []

    def kill_a_busy_worker(dask_scheduler):
        busy = [worker for worker in dask_scheduler.workers.values() if worker.processing]
        return busy[0].pid if busy else None

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as local, local.get_client() as client:
        with ThreadPoolExecutor(1) as background:
            planned = background.submit(plan, scheduler=local.scheduler_address)
            while not killed and not planned.done():
                if pid := client.run_on_scheduler(kill_a_busy_worker):
                    os.kill(pid, signal.SIGKILL)
                    killed.append(pid)
        assert planned.result() == alone and killed


def test_a_scheduler_that_cannot_be_reached_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    with local_cluster(0) as local:
        closed = local.scheduler_address
    with pytest.raises(ModelError, match="cannot be reached"):
        plan(scheduler=closed)


def test_salabim_runs_with_a_local_class_go_to_processes(monkeypatch):
    monkeypatch.setattr("toolkit.simulation.workers._WORTH_PROCESSES", 0)

    class Slow(Station):
        def duration(self, patient):
            return 1.2 * patient.work

    hospital = queue(0.5, Exponential(1), component=Slow)
    results = [
        Simulation(hospital, workers=workers).run(2e3, warmup=100, replications=2).to_dict()
        for workers in (1, 2)
    ]
    assert results[0] == results[1]


def local_cluster(workers):
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    return distributed.LocalCluster(n_workers=workers, protocol="tcp://", **options)


def test_a_dask_client_is_an_executor_until_it_is_closed():
    def run(**where):
        return Simulation(tandem(), **where).run(100, warmup=0, replications=2).to_dict()

    with local_cluster(1) as local, local.get_client() as client:
        assert run(executor=client) == run()
        assert client.status == "running"
    with pytest.raises(ModelError, match="Client is closed"):
        run(executor=client)


@pytest.mark.parametrize("executor", [4, ThreadPoolExecutor, types.SimpleNamespace(submit=slice)])
def test_what_is_not_an_executor_is_refused(executor):
    with pytest.raises(ModelError, match="executor must be"):
        Simulation(tandem(), executor=executor).run(100, warmup=0)


@pytest.mark.parametrize("lost", ["last worker", "scheduler"])
@pytest.mark.long
def test_a_cluster_that_goes_away_is_named(lost, monkeypatch):
    monkeypatch.setattr(cluster, "_WORKER_SECONDS", 1)
    with local_cluster(1) as local, pytest.raises(WorkerError, match=lost):

        def end(entry):
            local.close() if lost == "scheduler" else local.scale(0)

        plan(scheduler=local.scheduler_address, watch=end)


def test_a_worker_with_another_version_is_named(monkeypatch, capsys):
    monkeypatch.setattr(distributed.Client, "run", lambda *_, **__: {"tcp://worker": "0.1.0"})
    with local_cluster(1) as local:
        assert main(["simulate", "tandem", "--scheduler", local.scheduler_address]) == 3
    assert "tcp://worker has caretwin 0.1.0" in capsys.readouterr().err


def run_elsewhere(component, **where):
    hospital = queue(0.5, 1, component=component)
    return Simulation(hospital, **where).run(10, warmup=0, replications=2)


@pytest.mark.long
def test_a_process_that_dies_is_one_message_and_a_hooks_error_stays_itself(monkeypatch):
    monkeypatch.setattr("toolkit.simulation.workers._WORTH_PROCESSES", 0)
    with pytest.raises(WorkerError, match="failed during a run"):
        run_elsewhere(type("Dies", (Station,), {"on_arrival": lambda *_: os._exit(9)}), workers=2)
    with pytest.raises(ZeroDivisionError):
        run_elsewhere(type("Errs", (Station,), {"on_arrival": lambda *_: 1 / 0}), workers=2)


def test_a_component_that_a_worker_cannot_import_is_named(monkeypatch):
    monkeypatch.setattr("toolkit.simulation.workers._WORTH_PROCESSES", 0)
    module = types.ModuleType("only_here")
    module.Mine = type("Mine", (Station,), {"__module__": "only_here"})
    monkeypatch.setitem(sys.modules, "only_here", module)
    with pytest.raises(WorkerError, match="cannot load the model.*only_here"):
        run_elsewhere(module.Mine, workers=2)
