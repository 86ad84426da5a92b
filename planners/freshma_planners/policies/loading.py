"""Read a saved table of any kind."""

from freshma_env.files import PathLike
from freshma_env.problem import Source, problem_of
from freshma_planners.policies import storage
from freshma_planners.policies.table_policy import TablePolicy, policy_from
from freshma_planners.products.policy import product_policy_from


def table_from(saved: storage.Saved) -> TablePolicy:
    return product_policy_from(saved) if "picks" in saved.arrays else policy_from(saved)


def load_policy(path: PathLike, env: Source | None = None) -> TablePolicy:
    """Read a saved policy. Nothing is unpickled.

    Args:
        path: The .npz file, or the folder that holds policy.npz.
        env: If it is given, a policy that does not fit it is refused.

    Returns:
        The `TablePolicy`, which is a `HorizonPolicy` if it depends on the slot.
    """
    problem = None if env is None else problem_of(env)
    saved = storage.load(path, ("policy",))
    if problem is not None:
        storage.check_fit(saved.problem, problem)
    return table_from(saved)
