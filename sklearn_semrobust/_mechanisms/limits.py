"""Refusing a mechanism that is too large to fit, from its shape alone.

The rules for users are in doc/api_running.rst.
"""

import math
from collections.abc import Container

from .._state import Schema, Variable

# A fit holds about a dozen arrays of the first size at once, and two of the second.
MOST_COVARIANCES = 50_000_000
MOST_DESIGN_NUMBERS = 500_000_000


def check_sizes(
    schema: Schema, n_rows: int, varying: Container[int], *, untested: bool = False
) -> None:
    """With `untested`, the `varying` mechanisms are those that a shift test may yet find."""
    for index, variable in enumerate(schema.variables):
        parents = [schema.variables[parent] for parent in variable.parents]
        n_terms = 1 + sum(parent.width for parent in parents)
        n_actions = schema.n_actions if variable.intervened else 1
        n_environments = max(len(schema.environments), 1) if index in varying else 1
        size = variable.width * n_terms

        if (numbers := n_environments * n_actions * size**2) > MOST_COVARIANCES:
            remedies = _narrowing(variable, parents)
            if n_actions > 1:
                remedies.append("group the actions")
            if n_environments > 1:
                remedies.append("group the environments")
            if n_actions * size**2 <= MOST_COVARIANCES:
                remedies.append(f"give `uncertain` a list without {variable.name!r}")
            supposing = ", should it shift" if untested and n_environments > 1 else ""
            raise ValueError(
                f"The mechanism of {variable.name!r} is too large to fit{supposing}: environments "
                f"x actions x coefficients^2 is {n_environments} x {n_actions} x {size}^2 = "
                f"{numbers:,}, and the limit is {MOST_COVARIANCES:,}. {_any_of(remedies)}"
            )

        n_distinct, n_columns = n_rows, n_terms + variable.width
        if all(each.discrete for each in (variable, *parents)):
            patterns = math.prod(len(each.levels) for each in (variable, *parents))
            n_distinct = min(n_rows, n_environments * n_actions * patterns)
        if (numbers := n_distinct * n_columns) > MOST_DESIGN_NUMBERS:
            remedies = [*_narrowing(variable, parents), "fit on a sample of the rows"]
            raise ValueError(
                f"The mechanism of {variable.name!r} is too large to fit: rows x coded columns is "
                f"{n_distinct:,} x {n_columns} = {numbers:,}, and the limit is "
                f"{MOST_DESIGN_NUMBERS:,}. {_any_of(remedies)}"
            )


def _narrowing(variable: Variable, parents: list[Variable]) -> list[str]:
    widest = max([variable, *parents], key=lambda each: each.width)
    remedies = [f"merge levels of {widest.name!r}"] if widest.width > 1 else []
    return [*remedies, "give it fewer parents"] if parents else remedies


def _any_of(remedies: list[str]) -> str:
    text = ", or ".join(remedies)
    return f"{text[0].upper()}{text[1:]}."
