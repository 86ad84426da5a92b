"""Write a belief b as a mixture of kept beliefs k and certain ones, so as to lose the least value.

That is the linear programme: maximise Σ w·gain over w ≥ 0 with Σ w·k ≤ b, where a kept belief's gain is its
value less that of revealing it. Millions are solved, each in well under a millisecond, which is less than a general
solver takes to start. The simplex method runs on a few promising columns, and then prices the rest for more.
Only feasibility matters to the bound, and it is enforced afresh at the end.
"""

from typing import Any

import numpy as np

from freshma_env.compiling.caching import jit

MOST_PARTS = 64
_NEW_COLUMNS, _PRICINGS = 12, 8
_ABSENT, _HEAVIEST_LOAD = np.float32(1e25), 1e3
_FAST = {"nsz", "contract", "reassoc", "nnan", "ninf"}


@jit(fastmath=_FAST, error_model="numpy")
def _optimise(
    table: np.ndarray, profit: np.ndarray, slack: np.ndarray, outside: np.ndarray, basic: np.ndarray, small: float
) -> float:
    """Steepest-edge pivots on `table[column, row]`, where basic = slack − Σ table·outside. Returns the gain."""
    rows, gained = len(slack), 0.0
    for _ in range(4 * len(profit)):
        column, steepest = -1, 0.0
        for other in range(len(profit)):
            if profit[other] > small:
                norm = 1.0
                for row in range(rows):
                    norm += table[other, row] ** 2
                if profit[other] ** 2 > steepest * norm:
                    column, steepest = other, profit[other] ** 2 / norm
        if column < 0:
            break
        leaving, step = -1, 1e30
        for row in range(rows):
            if table[column, row] > 1e-8 and slack[row] < step * table[column, row]:
                leaving, step = row, slack[row] / table[column, row]
        if leaving < 0:
            break
        pivot, along = table[column, leaving], table[column]
        for other in range(len(profit)):
            factor = table[other, leaving] / pivot
            if other != column and factor != 0.0:
                changed = table[other]
                for row in range(rows):
                    changed[row] -= factor * along[row]
                changed[leaving] = factor
                profit[other] -= factor * profit[column]
        gained += step * profit[column]
        for row in range(rows):
            slack[row] = max(slack[row] - step * along[row], 0.0)
            along[row] /= -pivot
        slack[leaving], along[leaving], profit[column] = step, 1 / pivot, -profit[column] / pivot
        outside[column], basic[leaving] = basic[leaving], outside[column]
    return gained


@jit(fastmath=_FAST, error_model="numpy")
def _best_scores(score: np.ndarray, least: float, chosen: np.ndarray) -> int:
    """Fill `chosen` with the places of the highest scores above `least`, best first. Returns how many."""
    count = 0
    for kept in range(len(score)):
        if score[kept] > least:
            count = place = min(count, len(chosen) - 1)
            while place > 0 and score[chosen[place - 1]] < score[kept]:
                chosen[place] = chosen[place - 1]
                place -= 1
            chosen[place] = kept
            count += 1
            if count == len(chosen):
                least = score[chosen[-1]]
    return count


@jit(fastmath=_FAST, error_model="numpy")
def mix(
    targets: Any, tolerances: np.ndarray, kept: Any, dense: np.ndarray, gains: np.ndarray, parts: Any, weights: Any
) -> None:
    """Write each target's kept beliefs and weights into its rows of `parts` and `weights`, which start as zeros.

    `targets` and `kept` are the arrays of CSR matrices over one group's states. `dense` is `kept` transposed, in
    single precision: it only guides the search. A target is done once a pricing gains less than its tolerance.
    """
    starts, places, odds = kept
    size, count = dense.shape
    belief, used, row_of, place_of = np.zeros(size), np.zeros(size), np.zeros(size, np.int64), np.zeros(size, np.int64)
    load, score = np.zeros(count, np.float32), np.zeros(count, np.float32)
    table, profit, slack = np.zeros((MOST_PARTS, size)), np.zeros(MOST_PARTS), np.zeros(size)
    # Variable k ≥ 0 is kept belief k's weight times its load, and −1 − r is the slack of row r.
    outside, basic, chosen = np.zeros(MOST_PARTS, np.int64), np.zeros(size, np.int64), np.zeros(_NEW_COLUMNS, np.int64)
    for target in range(len(tolerances)):
        for place in range(size):
            belief[place], row_of[place] = 0.0, -1
        for entry in range(targets[0][target], targets[0][target + 1]):
            belief[targets[1][entry]] = targets[2][entry]
        # One over the most of each kept belief that fits into the target.
        for k in range(count):
            load[k] = 1.0
        for place in range(size):
            inverse = np.float32(1 / belief[place]) if belief[place] > 1e-20 else _ABSENT
            for k in range(count):
                load[k] = max(load[k], dense[place, k] * inverse)

        rows = columns = 0
        for _ in range(_PRICINGS):
            for k in range(count):
                score[k] = gains[k]
            for column in range(columns):
                place = place_of[-1 - outside[column]]
                price = np.float32(-profit[column] / belief[place])
                for k in range(count):
                    score[k] -= price * dense[place, k]
            for k in range(count):
                score[k] = score[k] / load[k] if load[k] < _HEAVIEST_LOAD else np.float32(0)
            tight = columns
            for k in chosen[: min(_best_scores(score, 0.1 * tolerances[target], chosen), MOST_PARTS - tight)]:
                for entry in range(starts[k], starts[k + 1]):
                    place = places[entry]
                    if row_of[place] < 0:
                        row_of[place], place_of[rows], basic[rows], slack[rows] = rows, place, -1 - rows, 1.0
                        for column in range(columns):
                            table[column, rows] = 0.0
                        rows += 1
                    used[row_of[place]] = odds[entry] / (belief[place] * load[k])
                outside[columns], profit[columns] = k, gains[k] / load[k]
                for row in range(rows):
                    table[columns, row] = used[-1 - basic[row]] if basic[row] < 0 else 0.0
                for column in range(tight):
                    share = used[-1 - outside[column]]
                    profit[columns] += share * profit[column]
                    for row in range(rows):
                        table[columns, row] += share * table[column, row]
                for row in range(rows):
                    used[row] = 0.0
                columns += 1
            gained = _optimise(table, profit[:columns], slack[:rows], outside, basic, 0.01 * tolerances[target])
            tight = 0
            for column in range(columns):
                if outside[column] < 0:
                    outside[tight], profit[tight] = outside[column], profit[column]
                    for row in range(rows):
                        table[tight, row] = table[column, row]
                    tight += 1
            columns = tight
            if gained < tolerances[target]:
                break

        found, fullest = 0, 1.0
        for row in range(rows):
            if basic[row] >= 0 and slack[row] > 1e-7:
                k = parts[target, found] = basic[row]
                weights[target, found] = slack[row] / load[k]
                for entry in range(starts[k], starts[k + 1]):
                    used[places[entry]] += weights[target, found] * odds[entry]
                found += 1
        for place in place_of[:rows]:
            fullest, used[place] = max(fullest, used[place] / belief[place]), 0.0
        for part in range(found):
            weights[target, part] *= (1 - 1e-11) / fullest
