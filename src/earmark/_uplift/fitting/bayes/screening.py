"""Choose the interactions and thresholds that deserve a column in the default model.

There are far too many to fit them all. So each is tried alone on the residuals of a ridge
regression, and the best few are kept. This is marginal screening, as in Fan and Lv, "Sure
Independence Screening for Ultrahigh Dimensional Feature Space", JRSS B, 2008. Each term that is
kept gets a prior that allows for how many were tried, so that noise is not taken for an effect.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from earmark._runtime.arrays import Ints
from earmark._uplift.encoding.design_matrix import Factor, Product
from earmark._uplift.fitting.bayes.bayes_factors import CONSTANT, Family, RidgeResiduals


@dataclass(frozen=True)
class ScreeningSettings:
    """The tuning of the search for interactions and thresholds. A *cut* is one threshold.

    Attributes:
        most_rows: The size of the sample. A larger one would cost more than the rest of the fit.
        ridge_penalty: The weight of the ridge regressions' prior, in rows.
        coarse_quantiles: The cuts that are tried in all pairs of features.
        fine_quantiles: The cuts that are tried alone, and in a pair that shows promise.
        rows_for_quantiles: The size of the sample from which quantiles and means are taken.
        most_features_with_cuts: With more numeric features, the coarse cuts are left out, because
            they would cost more than the whole fit.
        least_share: The least share of the rows for which a level or a blank is tried.
        effect_variance: The prior variance of a real coefficient, in squared standard errors.
        chance_of_any: The prior chance that some threshold matters, and likewise some interaction.
        trials_per_cut: The number of independent trials that choosing a cut counts as. It is less
            than the number of cuts, because neighbouring cuts are much alike.
        least_log_odds: The posterior log odds above which a term is kept.
        sure_log_odds: The posterior log odds above which a term is taken to be real.
        chance_if_sure: The prior of such a term, which need only beat columns that resemble it.
        most_thresholds: The most thresholds that are kept.
        most_interactions: The most interactions of two features that are kept.
        most_products: The most columns that all kept terms may add.
    """

    most_rows: int = 300_000
    ridge_penalty: float = 30
    coarse_quantiles: Sequence[float] = (0.15, 0.85)
    fine_quantiles: Sequence[float] = (0.01, 0.02, 0.035, *np.arange(2, 39) / 40, 0.965, 0.98, 0.99)
    rows_for_quantiles: int = 10_000
    most_features_with_cuts: int = 40
    least_share: float = 0.015
    effect_variance: float = 16
    chance_of_any: float = 0.2
    trials_per_cut: int = 10
    least_log_odds: float = -2.0
    sure_log_odds: float = 4.0
    chance_if_sure: float = 0.4
    most_thresholds: int = 6
    most_interactions: int = 10
    most_products: int = 100


class ScreenedTerm(NamedTuple):
    """The columns of one interaction or threshold, and the prior chances that they matter."""

    products: list[Product]
    chance_in_outcome: float
    chance_in_effects: float


def screen_terms(
    of_shared_slopes: RidgeResiduals, of_own_slopes: RidgeResiduals, settings: ScreeningSettings
) -> list[ScreenedTerm]:
    """Find thresholds in the residuals of shared slopes, and interactions in those of own slopes.

    An arm's own slopes would hide most of a threshold. But if they were left in the residuals, they
    could pass for an interaction.
    """
    screen = _TermScreen(of_own_slopes, settings)
    kept = []
    room = settings.most_products
    for term in [*screen.thresholds(of_shared_slopes), *screen.interactions()]:
        if len(term.products) <= room:
            kept.append(term)
            room -= len(term.products)
    return kept


class _TermScreen:
    """The candidate factors of every feature, and the search among their products."""

    def __init__(self, residuals: RidgeResiduals, settings: ScreeningSettings) -> None:
        self._residuals = residuals
        self._settings = settings
        self._encoder = residuals.encoder
        self._features = residuals.encoder.features
        stride = residuals.x.size // settings.rows_for_quantiles + 1
        self._sample = residuals.x.take(slice(None, None, stride))
        self._fine_cuts = {
            number: cuts
            for number, feature in enumerate(self._features)
            if feature.bends and (cuts := self._cuts(number, settings.fine_quantiles))
        }
        self._cuts_passed = {
            number: self._count_cuts_passed(cuts) for number, cuts in self._fine_cuts.items()
        }

    def thresholds(self, residuals: RidgeResiduals) -> Iterator[ScreenedTerm]:
        """Yield the best cuts of single features, where they beat a smooth function."""
        best_cuts = [self._best_cut(residuals, feature, CONSTANT) for feature in self._fine_cuts]
        best_cuts.sort(key=lambda cut_and_evidence: -cut_and_evidence[1])
        trials = len(best_cuts) * self._settings.trials_per_cut
        for cut, of_cut in best_cuts[: self._settings.most_thresholds]:
            _, of_smooth = self._best_smooth(residuals, cut.feature, CONSTANT)
            if self._cut_is_better(of_cut, of_smooth):
                yield from self._term_if_likely([[cut]], residuals, [cut], CONSTANT, trials)

    def interactions(self) -> Iterator[ScreenedTerm]:
        """Try every pair of features with coarse factors, and refine the most promising pairs."""
        settings = self._settings
        numbers = range(len(self._features))
        families = [family for number in numbers for family in self._coarse_families(number)]
        feature = np.array([family[0].feature for family in families])
        feature_count = len(set(feature))
        if feature_count < 2:
            return
        trials = feature_count * (feature_count - 1) / 2
        evidence = self._residuals.evidence(families, families)
        is_promising = evidence + np.log(settings.chance_of_any / trials) > settings.least_log_odds
        lefts, rights = np.nonzero(is_promising & (feature[:, None] < feature))
        best_of_interaction: dict[tuple[int, int], tuple[Family, Family]] = {}
        for k in np.argsort(-evidence[lefts, rights], kind="stable"):
            interaction = (feature[lefts[k]], feature[rights[k]])
            best_of_interaction.setdefault(interaction, (families[lefts[k]], families[rights[k]]))
        for left, right in list(best_of_interaction.values())[: settings.most_interactions]:
            yield from self._refine(left, right, trials)

    def _refine(self, left: Family, right: Family, trials: float) -> Iterator[ScreenedTerm]:
        left = self._best_shape(left, partner=right)
        right = self._best_shape(right, partner=left)
        products = [[one, other] for one in left for other in right]
        # An effect in one corner alone is a product, plus a step in each of its factors.
        steps = [family for family in (left, right) if family[0].shape == "above"]
        trials *= self._settings.trials_per_cut ** len(steps)
        yield from self._term_if_likely([*products, *steps], self._residuals, left, right, trials)

    def _best_shape(self, family: Family, partner: Family) -> Family:
        """Return the function of a family's feature that interacts best with `partner`."""
        feature = family[0].feature
        if family[0].shape == "blank" or feature not in self._fine_cuts:
            return family
        smooth, of_smooth = self._best_smooth(self._residuals, feature, partner)
        cut, of_cut = self._best_cut(self._residuals, feature, partner)
        return [cut] if self._cut_is_better(of_cut, of_smooth) else smooth

    def _best_smooth(
        self, residuals: RidgeResiduals, feature: int, partner: Family
    ) -> tuple[Family, float]:
        """Return the better of a feature's sigmoid and its line, and the evidence for that."""
        shapes = [self._centered([Factor(feature, shape)]) for shape in ("side", "line")]
        evidence = residuals.evidence(shapes, [partner])[:, 0]
        return shapes[evidence.argmax()], float(evidence.max())

    def _best_cut(
        self, residuals: RidgeResiduals, feature: int, partner: Family
    ) -> tuple[Factor, float]:
        """Return the best of a feature's fine cuts, and the evidence for it."""
        cuts = self._fine_cuts[feature]
        evidence = residuals.evidence_for_cuts(cuts, self._cuts_passed[feature], partner)
        return cuts[evidence.argmax()], float(evidence.max())

    def _cut_is_better(self, of_cut: float, of_smooth: float) -> bool:
        return bool(of_cut - np.log(self._settings.trials_per_cut) > of_smooth)

    def _term_if_likely(
        self,
        products: list[Product],
        residuals: RidgeResiduals,
        left: Family,
        right: Family,
        trials: float,
    ) -> Iterator[ScreenedTerm]:
        """Yield a term of these `products`, if the evidence for `left` times `right` is enough."""
        settings = self._settings
        prior = settings.chance_of_any / trials
        log_odds = residuals.evidence_by_contrast([left], [right]).ravel() + np.log(prior)
        anywhere = np.logaddexp.reduce(log_odds)
        if anywhere <= settings.least_log_odds:
            return

        def chance(log_odds: float) -> float:
            return settings.chance_if_sure if log_odds > settings.sure_log_odds else prior

        in_effects = np.logaddexp.reduce(log_odds[1:])
        yield ScreenedTerm(products, chance(anywhere), chance(in_effects))

    def _coarse_families(self, number: int) -> Iterator[Family]:
        """Yield the functions of one feature that are tried with those of every other feature."""
        feature = self._features[number]
        if feature.kind == "label":
            shares = list(feature.shares.values())
            if len(shares) == 2:  # One level's indicator says all about the other's.
                shares.pop()
            if levels := [level for level, share in enumerate(shares) if self._is_common(share)]:
                yield self._centered([Factor(number, "level", level) for level in levels])
            return
        if feature.spread:
            yield self._centered([Factor(number, "side")])
        if self._is_common(feature.blank):
            yield self._centered([Factor(number, "blank")])
        if feature.bends and len(self._fine_cuts) <= self._settings.most_features_with_cuts:
            yield from ([cut] for cut in self._cuts(number, self._settings.coarse_quantiles))

    def _is_common(self, share: float) -> bool:
        return self._settings.least_share < share < 1 - self._settings.least_share

    def _cuts(self, feature: int, quantiles: Sequence[float]) -> list[Factor]:
        """Return a centered indicator for each distinct quantile that some rows lie above."""
        values = self._encoder.feature_values(self._sample, feature)
        given = np.sort(values[~np.isnan(values)])
        if not len(given):
            return []
        cuts = np.unique(given[(np.array(quantiles) * len(given)).astype(int)])
        share_above = (len(given) - np.searchsorted(given, cuts, "right")) / len(values)
        return [
            Factor(feature, "above", at=float(cut), mean=float(share))
            for cut, share in zip(cuts, share_above, strict=True)
            if share > 0
        ]

    def _count_cuts_passed(self, cuts: list[Factor]) -> Ints:
        """Count for each row how many of one feature's cuts it lies above."""
        values = self._encoder.feature_values(self._residuals.x, cuts[0].feature)
        passed = np.zeros(len(values), np.uint8)
        # This is several times quicker than a binary search, whose branches cannot be predicted.
        for cut in cuts:
            passed += values > cut.at
        return passed

    def _centered(self, family: Family) -> Family:
        return [
            replace(factor, mean=float(self._encoder.factor_values(self._sample, factor).mean()))
            for factor in family
        ]
