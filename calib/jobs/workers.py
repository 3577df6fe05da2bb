"""Running calls side by side: on this machine through joblib, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from calib.base.errors import InputError
from calib.base.progress import track

# Calls a function with each tuple of arguments. A call whose worker was lost gets the exception
# as its result.
Runner = Callable[[Callable[..., Any], list[tuple]], list[Any]]


@contextmanager
def local_workers(jobs: int) -> Iterator[Runner]:
    """Yield a runner with `jobs` processes. With one, calls run in this process."""
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed

    def run(function: Callable[..., Any], calls: list[tuple]) -> list[Any]:
        if jobs == 1:
            return [function(*call) for call in track(calls, "Validating boards")]
        done: list[Any] = []
        try:
            replies = Parallel(jobs, return_as="generator")(
                delayed(function)(*call) for call in calls
            )
            for _, reply in zip(track(calls, "Validating boards"), replies):
                done.append(reply)
        except BrokenExecutor as error:
            # A driver that crashes takes the pool with it; the rest are run apart to find which.
            if len(calls) == 1:
                return [error]
            done += [run(function, [call])[0] for call in calls[len(done) :]]
        return done

    yield run


@contextmanager
def dask_workers(address: str) -> Iterator[Runner]:
    """Yield a runner on the Dask cluster whose scheduler has this address."""
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise InputError(
            '--scheduler needs Dask; install this package with its "dask" extra.'
        ) from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error

    def result(future: Any) -> Any:
        try:
            return future.result()
        except KilledWorker as error:
            return error

    def run(function: Callable[..., Any], calls: list[tuple]) -> list[Any]:
        futures = [client.submit(function, *call, pure=False) for call in calls]
        return [result(future) for future in track(futures, "Validating boards")]

    with client:
        if not client.nthreads():
            raise InputError(f"the Dask scheduler at {address} has no workers.")
        yield run
