"""Warnings about data that leave part of a mechanism undetermined.

The rules for users are in doc/api_inputs.rst.
"""

import numpy as np

from .._inputs.gaps import gap_features
from .._inputs.messages import likewise, listing, warn
from .._model.predictors import action_counts, comparable_actions
from .._numerics.rows.grouping import observed_rows, split_rows
from .._state import Bools, Floats, Ints, Sample, Schema, UncertainSEM

FEW_ENVIRONMENTS = 5
FEW_ROWS = 5
FEW_REWARDS = 10
# Odds of about 1,000 to 1, per level or per standard deviation.
SEPARATING_SLOPE = 7.0
SCREENED_ROWS = 2000
ROWS_AT_ONCE = 10_000


def warn_of_weak_data(
    sem: UncertainSEM, pooling: str | None, *, stable: bool, holds_error: bool
) -> None:
    """`stable` says that the user has declared every mechanism to be so."""
    counts = action_counts(sem.schema, sem.sample, sem.schema.outcome)
    notes = [
        *_on_few_environments(sem, counts, stable, holds_error),
        *_on_separate_actions(sem.schema, counts),
        *_on_columns(sem),
        *_on_actions(sem),
        *_on_overlap(sem, holds_error),
        *_on_environments(sem, pooling),
        *_on_knowledge(sem),
    ]
    for note in dict.fromkeys(notes):
        warn(note)


def _on_few_environments(
    sem: UncertainSEM, counts: Floats, stable: bool, holds_error: bool
) -> list[str]:
    count, logged = np.count_nonzero(counts.sum(axis=1)), len(sem.schema.environments)
    if logged < 2 and holds_error and not sem.known:
        return [
            "Without two environments, the ellipsoid holds only the error of estimation, and says "
            "nothing of how another environment may differ. Give environment=... with several."
        ]
    chance = (
        f"a new one is worse than the worst case with a chance of about 1 in {count + 1}. "
        "From two environments on, uncertainty_set='ellipsoid' allows for how few they are."
    )
    if logged < 2 and not sem.known:
        return [
            "With neither two environments nor known_bounds, nothing is uncertain, and the worst "
            "case is the nominal value, less any `confounding`. Give environment=... or "
            "known_bounds=..." + (f" With one environment, {chance}" if logged else "")
        ]
    if stable or logged < 2 or count >= FEW_ENVIRONMENTS or holds_error:
        return []
    return [f"With rewards from only {count} of the environments, {chance}"]


def _on_separate_actions(schema: Schema, counts: Floats) -> list[str]:
    groups = comparable_actions(counts)
    apart = [
        schema.actions[code] for code in np.flatnonzero(groups != np.bincount(groups).argmax())
    ]
    if not apart:
        return []
    return [
        f"No environment has rewards both for {listing(apart)} and for the other actions of "
        f"{schema.action_name!r}. They are compared between environments, which is right only if "
        "whole environments got them at random. If so, name them as `cluster` too."
    ]


def _on_columns(sem: UncertainSEM) -> list[str]:
    schema, codes = sem.schema, sem.sample.codes
    constant = np.nanmin(codes, axis=0) == np.nanmax(codes, axis=0)
    notes = []
    if constant.any():
        names = [schema.names[index] for index in np.flatnonzero(constant)]
        notes.append(
            f"These columns are constant: {listing(names)}. Their effects are taken as zero; give "
            "`known_bounds` if they can vary and matter."
        )
    collinear, separated = {}, []
    for index, variable in enumerate(schema.variables):
        parents = [parent for parent in variable.parents if not constant[parent]]
        owners = schema.owners(parents)
        tied = _collinear(sem, observed_rows(schema, sem.sample, index), parents)
        if tied.any():
            collinear[variable.name] = [schema.names[parent] for parent in np.unique(owners[tied])]
        slopes = sem.fits[index].typical[..., 1:-1]
        if variable.discrete and (np.abs(slopes) > SEPARATING_SLOPE).any():
            separated.append(variable.name)
    if collinear:
        first, *others = collinear
        notes.append(
            f"The parents {listing(collinear[first])} of {first!r} are collinear where it is "
            "observed, so the data cannot tell their slopes apart. Drop one, or give "
            f"`known_bounds`, if they can move separately.{likewise(others)}"
        )
    if separated:
        notes.append(
            f"The levels of {separated[0]!r} are perfectly or nearly separated by its parents. Its "
            "slopes are kept finite by a weak prior, and their size means little."
            + likewise(separated[1:])
        )
    return notes


def _collinear(sem: UncertainSEM, rows: Ints, parents: list[int]) -> Bools:
    """The parents' features that are tied in `rows`. A sample of them usually clears all."""
    tied = _tied(sem, rows[:: len(rows) // SCREENED_ROWS + 1], parents)
    tied = _tied(sem, rows, parents) if tied.any() and len(rows) >= SCREENED_ROWS else tied
    return tied & ~gap_features(sem.schema, parents)  # columns often go missing together


def _tied(sem: UncertainSEM, rows: Ints, parents: list[int]) -> Bools:
    width = sum(sem.schema.variables[parent].width for parent in parents)
    gram, total = np.zeros((width, width)), np.zeros(width)
    origin = sem.schema.features(sem.sample.codes[rows[:1]], parents)
    for start in range(0, len(rows), ROWS_AT_ONCE):
        codes = sem.sample.codes[rows[start : start + ROWS_AT_ONCE]]
        features = sem.schema.features(codes, parents) - origin
        gram += features.T @ features
        total += features.sum(axis=0)
    values, vectors = np.linalg.eigh(gram - np.outer(total, total) / max(len(rows), 1))
    return (vectors[:, values <= 1e-11 * len(rows)] ** 2).sum(axis=1) > 1e-6


def _rounds(sample: Sample) -> Floats:
    """How many rounds each row stands for."""
    each = 1 if sample.unit_weights is None else sample.unit_weights
    return np.maximum((sample.weights / each).round(), 1)


def _on_actions(sem: UncertainSEM) -> list[str]:
    schema, sample = sem.schema, sem.sample
    rewarded = ~np.isnan(sample.codes[:, schema.outcome])
    counts = np.bincount(sample.actions[rewarded], _rounds(sample)[rewarded])
    rare = [label for label, n in zip(schema.actions, counts, strict=False) if n < FEW_REWARDS]
    if not rare:
        return []
    return [
        f"Fewer than {FEW_REWARDS} rewards were observed for {listing(rare)} of the action "
        f"{schema.action_name!r}, so little is known of what they do."
    ]


def _on_overlap(sem: UncertainSEM, holds_error: bool) -> list[str]:
    """A policy can give an action to contexts that it was never logged with."""
    regions = [region for fit in sem.fits for region in fit.untried]
    gaps = [(region.action, region.parents) for region in regions]
    if not holds_error:  # or it would allow for what is missing by chance
        gaps += _open_slopes(sem)
    if not gaps:
        return []
    schema = sem.schema
    actions = [schema.actions[code] for code in sorted({action for action, _ in gaps})]
    names = listing(schema.names[i] for i in sorted({i for _, parents in gaps for i in parents}))
    subject = (
        f"action {actions[0]!r} was" if len(actions) == 1 else f"actions {listing(actions)} were"
    )
    extent = (
        f", or hardly ever, in up to {max(it.share for it in regions):.0%} of the rows"
        if regions
        else ""
    )
    remedy = (
        "The ellipsoid is wider there. To narrow it, log every action on such rows."
        if holds_error
        else "No interval allows for that, so the worst case of giving it to such rows may be too "
        "high. Bound its slopes in `known_bounds`, or set uncertainty_set='ellipsoid'."
    )
    return [
        f"The {subject} never logged with some values of {names}{extent}. Without that overlap, "
        f"an action's effect there rests on extrapolation. {remedy}"
    ]


def _open_slopes(sem: UncertainSEM) -> list[tuple[int, tuple[int, ...]]]:
    """Each action whose rows leave slopes open that the others' settle, with those contexts."""
    schema, sample, found = sem.schema, sem.sample, []
    for index in [i for i, variable in enumerate(schema.variables) if variable.intervened]:
        contexts = [p for p in schema.variables[index].parents if schema.variables[p].context]
        owners = schema.owners(contexts)
        rows = observed_rows(schema, sample, index)
        barred = schema.barred(lambda column: sample.codes[:, column], len(sample.weights))
        for own in split_rows(rows, sample.actions):
            action = int(sample.actions[own[0]])
            if len(own) >= FEW_REWARDS and (unseen := _collinear(sem, own, contexts)).any():
                unseen &= ~_collinear(sem, rows[~barred[action, rows]], contexts)
                found += [(action, tuple(owners[unseen].tolist()))] * bool(unseen.any())
    return found


def _on_environments(sem: UncertainSEM, pooling: str | None) -> list[str]:
    schema, sample = sem.schema, sem.sample
    varying = [index for index, fit in enumerate(sem.fits) if len(fit.estimates) > 1]
    if not varying:
        return []
    labels, n_environments = schema.environments, len(schema.environments)
    remedy = (
        "What they leave open is inferred from the other environments."
        if pooling
        else "Separate fits are then noisy, and the bounds omit what an environment lacks, so the "
        "worst case may be too low or too high. Consider pooling='partial'."
    )
    notes = []
    alone = [
        schema.names[index]
        for index in varying
        if not np.ptp(sample.environments[observed_rows(schema, sample, index)])
    ]
    if alone:
        notes.append(
            f"The mechanisms of {listing(alone)} are observed in only one environment, so the "
            "worst case assumes that they do not shift. Give `known_bounds` if they can."
        )
    tiny = np.flatnonzero(np.bincount(sample.environments, _rounds(sample)) < FEW_ROWS)
    if len(tiny):
        names = listing(labels[environment] for environment in tiny)
        notes.append(f"The environments {names} have fewer than {FEW_ROWS} rows. {remedy}")

    rewarded = ~np.isnan(sample.codes[:, schema.outcome])
    splits = {}
    # Whoever tabulates studies sees which arms each has, and the pooled model is made for that.
    is_network = pooling is not None and _rounds(sample).max() > 1
    if not is_network and any(schema.variables[index].intervened for index in varying):
        splits[f"an action of {schema.action_name!r}"] = sample.actions, schema.n_actions
    if pooling is None:
        for index in sorted({p for i in varying for p in (i, *schema.variables[i].parents)}):
            variable = schema.variables[index]
            if variable.discrete:
                splits[f"a level of {variable.name!r}"] = sample.codes[:, index], variable.width + 1
    lacks = []
    for what, (codes, size) in splits.items():
        seen = np.zeros((n_environments, size), dtype=bool)
        seen[sample.environments[rewarded], codes[rewarded].astype(np.intp)] = True
        lacking = np.setdiff1d(np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1)), tiny)
        if len(lacking):
            names = listing(labels[environment] for environment in lacking)
            lacks.append(f"The environments {names} lack {what}.")
    return [*notes, " ".join([*lacks, remedy])] if lacks else notes


def _on_knowledge(sem: UncertainSEM) -> list[str]:
    """A slip of units or of centring shows as a known interval far from the data's estimate."""
    moved = []
    for index in sem.known:
        box, typical = sem.boxes[index], sem.fits[index].typical
        if (np.abs(box.nominal - typical) > 0.5 + (box.upper - box.lower)).any():
            moved.append(sem.schema.names[index])
    message = (
        f"known_bounds for {listing(moved)} lie far from what the data show, and the nominal "
        "model was moved inside them. Check their units, and that intercepts are measured at "
        "`center`."
    )
    return [message] if moved else []
