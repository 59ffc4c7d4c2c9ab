"""The size of each term, set by the evidence as ARC2 sets those of its vectors."""

from collections.abc import Sequence

import numpy as np
import scipy

from arc2lake.science.joining.kalman import Process, Solver
from arc2lake.science.joining.terms import Family, Term
from arc2lake.science.numerics.arrays import Floats

HASTE = 1.3  # the steps of a family's size are this much longer than the fixed point's, which falls short
LONGEST_STEP = 5.0  # in the logarithm of a variance
DEGREES_OF_FREEDOM = 4.0  # of the noise in a bin
FLICKER = Family("flicker", 1e-4, 5.0)  # what the star does within a bin, as its scatter from one day to the next


def _step(change: Floats, seen: Floats, expected: Floats, spread: Floats) -> Floats:
    """The x to add to a log variance that lies `change` above its prior's mean.

    It solves ½ (seen e⁻ˣ − expected) = (change + x) / spread², which is MacKay's fixed point with a prior.
    """
    half = spread**2 / 2
    shift = change + half * np.maximum(expected, 0.0)
    step = scipy.special.wrightomega(np.log(np.maximum(half * seen, 1e-300)) + shift) - shift
    return np.asarray(step.clip(-LONGEST_STEP, LONGEST_STEP))


class Model:
    """Terms and their present sizes, which `refit` changes. A member is a family's part in one span, gap or season."""

    def __init__(self, terms: Sequence[Term], variance: Floats, days: Floats, earlier: "Model | None" = None) -> None:
        """`variance` (B,) is the known noise of bins that hold so many `days`. The `earlier` terms must come first."""
        self.terms = terms
        self._variance = variance
        self._days = days
        counts: dict[Family, int] = {FLICKER: 0}
        for term in terms:
            counts[term.family] = max(counts.get(term.family, 0), term.member.max() + 1)
        self.families = list(counts)
        self._family_of = np.arange(len(counts)).repeat(list(counts.values()))  # each member
        first_member = dict(zip(counts, np.cumsum([0, *counts.values()]), strict=False))

        oscillators = [term for term in terms if term.turns is not None]
        # The second state of an oscillator is its speed, which is not seen.
        states = [state for term in oscillators for state in (term, term._replace(shape=0 * term.shape))]
        states += [term for term in terms if term.turns is None]
        self._turns = np.stack([term.turns for term in terms if term.turns is not None], axis=1)
        self._fresh = np.stack([state.fresh for state in states], axis=1)
        self._shapes = np.stack([state.shape * state.family.size for state in states], axis=1)
        self._members = np.stack([first_member[state.family] + state.member for state in states], axis=1)
        self.is_star = np.array([state.family.is_star for state in states])

        # The logarithms of the variances, over their usual values.
        self.of_families = 2 * np.log([family.first / family.size or 1.0 for family in counts])
        self._of_members = np.zeros(self._family_of.size)
        self._excess: Floats = np.ones(variance.size)  # of the noise, in bins that the others do not predict
        if earlier:
            self.of_families[: earlier.of_families.size] = earlier.of_families
            self._of_members[: earlier._of_members.size] = earlier._of_members
            self._excess = earlier._excess

    def with_terms(self, *more: Term) -> "Model":
        return Model([*self.terms, *more], self._variance, self._days, self)

    def resize(self, family: Family, size: float) -> None:
        self.of_families[self.families.index(family)] = 2 * np.log(size / family.size)

    def size_of(self, family: Family) -> float:
        return float(family.size * np.exp(self.of_families[self.families.index(family)] / 2))

    @property
    def _flicker(self) -> Floats:
        return self.size_of(FLICKER) ** 2 / self._days

    def process(self) -> Process:
        scales = np.exp((self.of_families[self._family_of] + self._of_members) / 2)
        noise = (self._variance + self._flicker) * self._excess
        return Process(self._turns, self._fresh, self._shapes * scales[self._members], noise)

    def _by_member(self, slopes: Floats) -> Floats:
        return np.asarray(np.bincount(self._members.ravel(), slopes[:, :-1].ravel(), self._family_of.size), float)

    def _by_family(self, of_members: Floats, of_noise: Floats) -> Floats:
        found = np.asarray(np.bincount(self._family_of, of_members, len(self.families)), float)
        found[0] = of_noise @ (self._flicker / (self._variance + self._flicker))
        return found

    def refit(self, y: Floats, rounds: int) -> None:
        spreads = np.array([family.spread for family in self.families])
        member_spreads = np.array([family.member_spread for family in self.families])[self._family_of]
        for _ in range(rounds):
            slopes = Solver(self.process()).slopes(y)
            seen, expected = map(self._by_member, slopes)
            totals = self._by_family(seen, slopes.seen[:, -1]), self._by_family(expected, slopes.expected[:, -1])
            step = HASTE * _step(self.of_families, *totals, spreads)
            self.of_families += step
            self._of_members += _step(self._of_members, seen / np.exp(step[self._family_of]), expected, member_spreads)
            misses = self._excess * slopes.seen[:, -1] + DEGREES_OF_FREEDOM
            self._excess = np.maximum(1.0, misses / (slopes.expected[:, -1] + DEGREES_OF_FREEDOM))

    def allow_for_hidden_changes(self, y: Floats, hidden: Sequence[Family], most: float) -> None:
        """Raise these families by as much as the data could not have shown, each by a size of at `most`."""
        expected = Solver(self.process()).slopes(y).expected
        by_family = self._by_family(self._by_member(expected), expected[:, -1])
        for family in hidden:
            size = self.size_of(family)
            unseen = size**2 / max(by_family[self.families.index(family)], (size / most) ** 2)
            self.resize(family, np.sqrt(size**2 + unseen))
