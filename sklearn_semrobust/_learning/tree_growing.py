"""Growing the tree that earns most on rows with a known gain from each action."""

import itertools
import math
import time
from dataclasses import replace

import numpy as np

from .._numerics.rows.weights import weighted_quantiles
from .._state import Bools, Floats, TreeNode, Variable
from .trees import Questions, children, joined

MOST_QUESTIONS = 240
THRESHOLDS = (3, 24)
# With more levels than this, not every subset is tried.
FEW_LEVELS = 5
# A question must gain this much, in the outcome's coded units, to be worth reading.
LEAST_GAIN = 1e-4


class Grower:
    """Looks two questions ahead, so a tree of depth 2 is the best for the candidate questions."""

    def __init__(
        self, questions: Questions, asked: list[int], gains: Floats, deadline: float = np.inf
    ) -> None:
        """`gains`, as actions by rows, only suggest which levels of a context belong together.

        After the `deadline`, it looks only one question ahead.
        """
        self.questions, self.deadline = questions, deadline
        count = int(np.clip(MOST_QUESTIONS // max(len(asked), 1), *THRESHOLDS))
        self.candidates = [node for i in asked for node in self._about(i, count, gains)]
        answers = [questions.answers(node) for node in self.candidates]
        self.answers = np.reshape(answers, (len(answers), questions.size)).astype(np.float32)

    def grow(self, gains: Floats, depth: int, among: Bools | None = None) -> TreeNode:
        among = np.ones(self.questions.size, dtype=bool) if among is None else among
        leaf = TreeNode(np.eye(len(gains))[(gains @ among).argmax()])
        if not (depth and self.candidates and among.any()):
            return leaf
        own = gains[:, among]
        # Measured from the leaf's action, the sums are small enough for single precision.
        own = (own - leaf.chances @ own).astype(np.float32)
        question = self.candidates[self._best_first(own, self.answers[:, among], depth)]
        yes = self.questions.answers(question)
        tree = joined(question, *(self.grow(gains, depth - 1, among & it) for it in (yes, ~yes)))
        tree = self._refined(tree, gains, among)
        return max([leaf, *children(tree), tree], key=lambda it: self._merit(it, gains, among))

    def _merit(self, tree: TreeNode, gains: Floats, among: Bools) -> float:
        leaves = list(self.questions.leaves(tree, among))
        return sum(chances @ gains @ rows for chances, rows in leaves) - LEAST_GAIN * len(leaves)

    def _best_first(self, gains: Floats, answers: Floats, depth: int) -> int:
        yes = gains @ answers.T
        no = gains.sum(axis=1, keepdims=True) - yes
        if depth == 1 or time.monotonic() > self.deadline:
            return int((yes.max(axis=0) + no.max(axis=0)).argmax())
        # The best gain in each quarter that a first and a second question make.
        best = np.full((4, len(answers), len(answers)), -np.inf)
        for gain, ayes, noes in zip(gains, yes, no, strict=True):
            both = (answers * gain) @ answers.T if gain.any() else np.zeros(best.shape[1:])
            quarters = both, ayes[:, None] - both, ayes - both, noes[:, None] - ayes + both
            best = np.maximum(best, quarters)
        sides = zip((best[0] + best[1], best[2] + best[3]), (yes, no), strict=True)
        merits = [np.maximum(it.max(axis=1) - LEAST_GAIN, whole.max(axis=0)) for it, whole in sides]
        return int(np.add(*merits).argmax())

    def _refined(self, tree: TreeNode, gains: Floats, among: Bools) -> TreeNode:
        """Move the first question's threshold to its best place among all the values."""
        if tree.chances is not None or tree.levels:
            return tree
        yes, no = (self.questions.choices(child) for child in children(tree))
        values, group = np.unique(self._values(tree.variable)[among], return_inverse=True)
        if len(values) < 2:
            return tree
        earned = np.bincount(group, ((yes - no) * gains).sum(axis=0)[among]).cumsum()[:-1]
        best = int(earned.argmax())
        # Any threshold that earns nearly as much will do, so take the one with the fewest digits.
        poor = np.flatnonzero(earned < earned[best] - LEAST_GAIN / 10)
        first = poor[poor < best].max(initial=-1) + 1
        last = poor[poor > best].min(initial=len(earned))
        variable = self.questions.schema.variables[tree.variable]
        return replace(tree, threshold=_roundest(variable, values[first], values[last]))

    def _values(self, index: int) -> Floats:
        return self.questions.features[self.questions.rows[index][0]]

    def _about(self, index: int, count: int, gains: Floats) -> list[TreeNode]:
        variable = self.questions.schema.variables[index]
        if variable.discrete:
            return [TreeNode(variable=index, levels=it) for it in self._subsets(index, gains)]
        values = self._values(index)
        distinct = np.unique(values)
        cuts = np.arange(1, len(distinct))
        if len(cuts) > count:
            levels = np.arange(1, count + 1) / (count + 1)
            quantiles = weighted_quantiles(values, np.abs(gains).sum(axis=0) + 1e-12, levels)
            cuts = np.unique(np.clip(np.searchsorted(distinct, quantiles), 1, len(cuts)))
        thresholds = [_roundest(variable, distinct[cut - 1], distinct[cut]) for cut in cuts]
        return [TreeNode(variable=index, threshold=threshold) for threshold in thresholds]

    def _subsets(self, index: int, gains: Floats) -> list[tuple[int, ...]]:
        size = len(self.questions.schema.variables[index].levels)
        if size <= FEW_LEVELS:
            counts = range(1, size // 2 + 1)
            subsets = [it for k in counts for it in itertools.combinations(range(size), k)]
            return [it for it in subsets if 2 * len(it) < size or 0 not in it]
        singles = [(level,) for level in range(size)]
        rows = np.array(
            [self.questions.answers(TreeNode(None, index, levels=it)) for it in singles]
        )
        totals = gains @ rows.T
        # The levels that favour one action, or that rank it highest against the others.
        groups = [np.flatnonzero(totals.argmax(axis=0) == action) for action in range(len(gains))]
        edges = (totals - totals.mean(axis=0)) / np.maximum(rows.sum(axis=1), 1)
        for order in np.argsort(-edges, axis=1)[:FEW_LEVELS]:
            groups += [order[:stop] for stop in range(2, size - 1, size // 12 + 1)]
        distinct = {tuple(sorted(group.tolist())) for group in groups if 1 < len(group) < size}
        return singles + sorted(distinct)


def _roundest(variable: Variable, low: float, high: float) -> float:
    """The number with the fewest digits between two coded values, in the user's units."""
    low, high = (variable.location + variable.scale * end for end in (low, high))
    middle, clearance = float(low + high) / 2, (high - low) / 1000
    coarsest = -math.ceil(math.log10(max(abs(low), abs(high), 1e-300)))
    for digits in range(coarsest - 1, coarsest + 16):
        if low + clearance < (rounded := round(middle, digits) + 0.0) < high - clearance:
            return rounded
    return middle
