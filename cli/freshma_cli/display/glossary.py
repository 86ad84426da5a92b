"""The report's terms, each in one line."""

import re
from collections.abc import Iterable, Sequence

_TERMS = {
    "optimal": "The policy with the least cost, within any budgets. It sees the whole state.",
    "best rule": "The cheapest of the model's simple rules, with its numbers tuned, within any budgets.",
    "bracket": "Where the optimum is out of reach: a proven lower bound, and the cost of the policy of this name.",
    "runs": "The number of runs: one for each seed of a learner, and one for a rule.",
    "total cost": "The expected sum of the costs of a horizon's slots.",
    "discounted cost": "The expected sum of all costs, with that of slot t times the discount to the power t.",
    "cost": "The long-run average cost per step, unless it is named otherwise. A summary has the seeds' median.",
    "gap": "How far the cost is above the optimal cost, in per cent of the optimal cost.",
    "gap range": "The gaps to the upper and the lower end of the bracket. The true gap lies between them.",
    "gap at usage": "The gap to the best policy that uses no more than this one really does.",
    "IQM": "The interquartile mean: the mean of the middle half of the runs.",
    "score": "The optimal cost over the run's own, from 0 to 1.",
    "trapped": "The share of the runs whose policy has a trap, or costs over twice the optimum.",
    "failed": "The share of the runs that ended with an error, or are over a budget of usage.",
    "range of seeds": "The best and the worst seed. It is shown below five seeds.",
    "95% interval": "A bootstrap confidence interval of the IQM over the seeds.",
    "steps": "The steps of the environment that training took, over all copies; k is a thousand and M a million.",
    "steps to 1%": "The steps until the gap first was 1% or less, as the median over the seeds.",
    "time": "The seconds that training took, as the median over the seeds.",
    "CPU": "The seconds of processor time that training took, without the scoring, as the median of the runs.",
    "seconds": "The time that training took.",
    "AoII": "The age of incorrect information: the slots for which the receiver's knowledge has been out of date.",
    "peak AoII": "The mean AoII just before a delivery, in slots.",
    "packet delay": "The mean time from a packet's arrival to the end of its transmission, in slots.",
    "loss rate": "The share of the packets that are lost because the model's queues are capped.",
    "age cap share": "The share of the time that an age is at the model's cap. Keep it near 0.",
    "reservation slots": "The share of the band that reservations take.",
    "transmissions": "The packets sent per slot.",
    "signals": "The reservation signals sent per slot.",
    "share of decisions": "How often an if-then line applies, among the steps that offer a choice.",
    "frequency": "The long-run share of the steps that the policy spends in this state.",
    "advantage lost": "The extra total cost of taking this action once, in place of the optimal one.",
    "share of the gap": "This state's frequency times its advantage lost, as a share of the sum over all states.",
}


def terms_in(tables: Iterable[Sequence[Sequence[str]]]) -> dict[str, str]:
    """The terms that head a column or a row of these tables, with their meanings."""
    text = "\n".join(cell for headings, *rows in tables for cell in (*headings, *(row[0] for row in rows)))
    return {term: meaning for term, meaning in _TERMS.items() if re.search(rf"\b{re.escape(term)}(?!\w)", text)}
