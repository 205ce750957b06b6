"""A learned policy in a notebook."""

from functools import partial

import pandas as pd

from .._inputs.messages import listing
from .._numerics.rows.weights import systematic_sample
from .._options.fitted import Decision
from .._state import WorstCase
from .._state.summaries import figure, summary_html
from .fit import Fit

SHOWN_ROWS, MOST_ACTIONS = 20_000, 10


def policy_html(
    fit: Fit,
    decision: Decision,
    worst: WorstCase,
    improvement: WorstCase | None,
    rules: str,
    guardrails: pd.DataFrame | None,
) -> str:
    schema, weights = fit.sem.schema, fit.sem.sample.weights
    picked, factors = systematic_sample(weights, SHOWN_ROWS)
    chances = decision.probabilities(fit.seen.table.iloc[picked].reset_index(drop=True))
    shares = weights[picked] * factors @ chances / weights.sum()
    given = sorted((it for it in enumerate(shares) if it[1] > 0), key=lambda it: -it[1])
    rows = [
        (f"Gives {schema.actions[code]}", f"to {share:.0%} of the logged rows")
        for code, share in given[:MOST_ACTIONS]
    ]
    shown = partial(figure, scale=schema.variables[schema.outcome].scale)
    rows.append(("Reads", listing(decision.reads) or "nothing"))
    for name, own in {"Mean reward": worst, "Gain over the reference": improvement}.items():
        if own is not None:
            rows.append((name, f"{shown(own.nominal)} with no shift, {shown(own.value)} at worst"))
            rows += [("That is in the graph", str(own.graph))] * (own.graph is not None)
    for (name, end), *figures in () if guardrails is None else guardrails.itertuples():
        scale = schema.variables[schema.names.index(name)].scale
        limit, reached, nominal = (figure(it, scale) for it in figures)
        label = f"Mean of {name}, {'at least' if end == 'lower' else 'at most'} {limit}"
        rows.append((label, f"{nominal} with no shift, {reached} at worst"))
    return summary_html(f"Learned policy for {schema.action_name}", rows, rules)
