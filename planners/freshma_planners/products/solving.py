"""The optimum of a network in the form that it has chosen, and its policy's exact results."""

import dataclasses
import functools

import numpy as np

from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.exploring import transition_limit, why_refused
from freshma_env.problem import Problem
from freshma_planners.evaluation.exact import evaluate_table
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.kernel import space_of
from freshma_planners.products import forms
from freshma_planners.products.listing import Limits, ListedMDP
from freshma_planners.products.means import reads_turn
from freshma_planners.products.policy import ProductPolicy
from freshma_planners.products.product import ProductMDP
from freshma_planners.products.results import Deferred, NetworkEvaluation, with_joint_kernel
from freshma_planners.products.scoring import (
    PolicyChain,
    listed_chain,
    listed_policy,
    product_chain,
    rule_of,
    score_of,
    score_on_network,
)
from freshma_planners.products.sweeps import sweeps_of
from freshma_planners.products.value_iteration import iterate
from freshma_planners.solver.policy_iteration import MOST_TRANSITIONS
from freshma_planners.solver.solver import Certificate, Solver, StoppingRule

# `Solver` multiplies the stages out, and in return handles slow mixing and several closed classes. It gets a small
# list at once, and any other form if these sweeps were not enough.
_FEW_TRANSITIONS, _SWEEPS_BEFORE_LISTING = 4_000_000, 4000


def _as_list(problem: Problem, form: forms.Form) -> ListedMDP | None:
    """The same network for `Solver`, if its direct methods can be afforded."""
    if isinstance(form, ProductMDP):
        groups = form.network.groups(is_lumped=form.num_states > forms.LEAST_TO_LUMP)
        try:
            form = forms.listed(form.network, groups, problem.start_state, forms.limits_of(problem.max_states))
        except ModelTooLargeError:
            return None
    return form if form.transition_entries() <= MOST_TRANSITIONS else None


def _optimise(
    problem: Problem, form: forms.Form, stopping: StoppingRule, max_sweeps: int
) -> tuple[forms.Form, Certificate]:
    """The form that gave the certificate may be another."""
    discount = problem.criterion.discount
    if isinstance(form, ListedMDP) and form.transition_entries() <= _FEW_TRANSITIONS:
        return form, Solver(form, discount, form.start).run(stopping, max_sweeps)
    with sweeps_of(form, discount or 1.0) as sweeps:
        first = iterate(sweeps, stopping, min(max_sweeps, _SWEEPS_BEFORE_LISTING))
        if first.converged or first.sweeps >= max_sweeps:
            return form, first
        if listed := _as_list(problem, form):
            form, second = listed, Solver(listed, discount, listed.start).run(stopping, max_sweeps - first.sweeps)
        elif first.sweeps >= _SWEEPS_BEFORE_LISTING:
            second = iterate(sweeps, stopping, max_sweeps - first.sweeps, first.values)
        else:
            return form, first
    return form, dataclasses.replace(second, lower=max(first.lower, second.lower), sweeps=first.sweeps + second.sweeps)


def _policy_of(problem: Problem, form: forms.Form, best: Certificate) -> ProductPolicy:
    picks = form.picks.astype(np.min_scalar_type(form.network.num_nodes))[best.rows]
    if isinstance(form, ListedMDP):
        return ProductPolicy(problem, picks, form.keys, form.is_lumped)
    return ProductPolicy(problem, picks, None, is_lumped=False)


def _chain_of(problem: Problem, form: forms.Form, best: Certificate, policy: ProductPolicy) -> PolicyChain:
    """A good policy often keeps to few states. Their list is quicker than the product, and tells equal nodes apart."""
    few_states = functools.partial(listed_policy, problem, form.network, rule_of(policy))
    if isinstance(form, ProductMDP):
        limits = forms.trial_limits(form.network, problem.max_states)
        return few_states(limits) or product_chain(form, form.weights_of(best.rows))
    unlumped = few_states(Limits(problem.max_states, forms.SMALL_KERNEL)) if form.is_lumped else None
    return unlumped or listed_chain(form, best.rows)


def _evaluate(problem: Problem, form: forms.Form, best: Certificate, policy: ProductPolicy) -> Evaluation:
    score = None
    if not reads_turn(problem):
        score = score_of(problem, form.network, _chain_of(problem, form, best, policy), is_proven=best.converged)
    if not score or not score.evaluation.converged:
        rule = rule_of(policy)._replace(treats_equal_nodes_alike=False)
        score = score_on_network(problem, form.network, rule) or score
    if not score:
        raise ModelTooLargeError(
            f"The optimum is between {best.lower:.8g} and {best.upper:.8g}, but its measures cannot be exact: one of "
            "them reads `turn` or tells equal nodes apart, which makes too many states. Leave the measures out here, "
            "and pass them to evaluate with the policy, which then simulates."
        )
    return score.evaluation


def _on_joint_kernel(policy: ProductPolicy) -> Evaluation | None:
    problem = policy.problem
    may_fit = policy.network.joint_kernel_may_fit(transition_limit(problem.max_states))
    if not may_fit or why_refused(problem.model, problem.max_states):
        return None
    return evaluate_table(space_of(problem), policy.table_on(space_of(problem)), problem=problem)


def network_optimum(
    problem: Problem, form: forms.Form, stopping: StoppingRule, max_sweeps: int
) -> tuple[Certificate, ProductPolicy, NetworkEvaluation]:
    form, best = _optimise(problem, form, stopping, max_sweeps)
    policy = _policy_of(problem, form, best)
    joint = Deferred(functools.partial(_on_joint_kernel, policy))
    return best, policy, with_joint_kernel(_evaluate(problem, form, best, policy), joint)
