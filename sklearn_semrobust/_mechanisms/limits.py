"""Refusing a mechanism that is too large to fit, from its shape alone.

With E environments, A actions, and K coefficients in a mechanism, time is linear in the rows, in
the variables while each has few parents, and in the larger of E and A. It is cubic in K. A
categorical variable with a categorical parent is the usual cause of a slow fit, since their levels
multiply in K. Partial pooling holds about 13 E A K² numbers.

Input past a limit raises a ``ValueError`` that names the column and the remedy. All but the last
are checked as soon as the table is coded, before any shift test or regression of the bounds.

- A graph: 5,000 nodes and 200,000 edges; as text, 2 million characters and blocks 50 deep. Keep the
  outcome's causes.
- A ``known_bounds`` file, unpacked: 20 MB.
- Levels of a variable: 100. Merge rare levels.
- Actions: 1,000. Group them.
- Actions or environments, beyond 100: One for every two rows. Group them.
- E A K² of a mechanism: 50 million, about 5 GB. Merge levels, drop parents, group actions or
  environments, or leave it out of ``uncertain``.
- Rows times coded columns of a mechanism and its parents: 500 million, 4 GB a copy. Merge levels,
  drop parents, or sample the rows.
- Joint levels of the discrete mediators that feed a logistic or nonlinear mechanism: 1,024. Merge
  levels, or leave some out of the graph.

Where a shift test is to choose the uncertain mechanisms, each must be within the limits as if it
shifted. If a variable and its parents are all discrete, only as many rows count as could be
distinct.

The distribution behind the ellipsoid and the forecasts has at most 5,000 coefficients.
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
