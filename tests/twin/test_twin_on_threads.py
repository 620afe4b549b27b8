import time
from concurrent.futures import ThreadPoolExecutor

import scipy.linalg
import threadpoolctl

from caretwin_models import tandem
from toolkit import Twin


def test_twins_on_two_threads_leave_blas_as_it_was(monkeypatch):
    solve = scipy.linalg.solve_continuous_lyapunov

    def solve_slowly(*matrices):
        time.sleep(0.03)  # so that the second twin begins before the first has ended
        return solve(*matrices)

    def analyse_after(delay):
        time.sleep(delay)
        return Twin(tandem()).analyse()

    monkeypatch.setattr(scipy.linalg, "solve_continuous_lyapunov", solve_slowly)
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    # A thread that has ended sets it, since threadpoolctl may leave a limit to whoever set it.
    with ThreadPoolExecutor(1) as setter:
        two_threads = setter.submit(blas.limit, limits=2).result()
    with two_threads, ThreadPoolExecutor(2) as pool:
        before = blas.info()
        list(pool.map(analyse_after, [0, 0.02]))
        assert blas.info() == before
