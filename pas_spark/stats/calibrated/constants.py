"""Every tuned constant of `calibrated_pas`, with its reason.

They were chosen on draws of the cells of scripts/simulation_grid.py and of the paper's synthetic model, and checked
on the public data sets. docs/figures.md says which were moved after that check.
"""

import numpy as np

FEWEST_PROBLEMS = 3  # Stein's bound: shrinking fewer means than this cannot be safe

# ---- Inside a problem

# A prediction that varies this many times as much as the label is on another scale, so its slope is not 1.
OTHER_SCALE = 10.0
# A model whose overall level is right is this much more likely to have the slope 1.
RIGHT_LEVEL_ODDS = 8.0
# Rare two-valued labels tell about a slope only as much as their rarer class does: this many labels for each.
LABELS_PER_EVENT = 4.0
# The prior odds that many predictions are best used as their plain average, or as one of them alone.
BASE_ALONE_ODDS = 4.0
# A problem's own slope or variance counts for half at this many labels. Both are correlated with its mean.
OWN_LABELS = 20.0
# In the weights, a problem's own variance counts for half once it has had room for this many extreme labels.
OWN_EXTREMES = 100.0
# In the pooled slope, no problem counts for more than this many typical problems, or else this many labels.
MOST_TYPICAL_PROBLEMS, MOST_LABELS = 10.0, 50.0
# A variable's usual span is at least this many of its typical standard deviations. Two labels show too little of it.
SPAN_IN_DEVIATIONS = 4.0
# Rare predictions can span the labels' whole range with a tiny deviation, but not beyond this many of them.
WIDEST_SPAN_IN_DEVIATIONS = 100.0
# A problem is named in a warning when its scatter is this many times the most that the usual span allows.
WILD_SCATTER = 8.0
# Fewer problems than this cannot show a slope by themselves.
FEWEST_PROBLEMS_FOR_SLOPE = 20
# The prior odds that problems hardly differ, for each problem over each degree of freedom inside them.
ALIKE_ODDS = 3.0
# A fitted variance is at least this share of the pooled one, since a line through variances can reach 0.
LEAST_VARIANCE_SHARE = 0.1
# The same, where only the predicted mean says that a problem's labels should vary less.
LEAST_EXPECTED_SHARE = 0.4
# For plans: the least and the most that problems' true variances are taken to scatter, relative and squared.
VARIANCE_SCATTER = (1e-3, 0.5)

# ---- Across problems

# A prediction mean beyond the central ones by this many times their spread is held there, so it cannot tilt the target.
FENCE = 4.0
# Predictions this many standard errors from the labels' level are on another scale, and no guide to it.
FURTHEST_LEVEL = 30.0
# The single predictions join the target, beside their combination, only with this many problems for each.
PROBLEMS_FOR_EACH_PREDICTION = 20
# The share of rows that is labelled joins the target where the counts vary this many times as much as by chance.
UNEVEN_LABELLING = 2.0
# A target's column is left out if less than this share of it is new. The rest would extrapolate noise.
LEAST_NEW_SHARE = 0.03
# The components of a prior: normals with these multiples of its variance, and then a Cauchy.
VARIANCE_MULTIPLES = np.array([1.0, 4.0, 16.0, 64.0])
CAUCHY_SCALE = 10.0  # in standard deviations of an ordinary effect and its noise together


def _tails(decay: float, cauchy: float) -> list[float]:
    normals = decay ** np.arange(len(VARIANCE_MULTIPLES))
    return [*((1 - cauchy) * normals / normals.sum()), cauchy]


# The components' weights under each hypothesis, and the hypotheses' prior chances.
EFFECT_TAILS = np.array([_tails(0, 1e-4), _tails(0, 0.01), _tails(0.08, 1e-3), _tails(0.25, 1e-3), _tails(0.6, 1e-3)])
EFFECT_TAIL_CHANCES = np.array([0.6, 0.1, 0.1, 0.1, 0.1])
# A model is either calibrated, or wrong in a few ways by any amount.
TARGET_TAILS = np.array([_tails(0, 1e-3), _tails(0, 0.4)])
TARGET_TAIL_CHANCES = np.array([0.5, 0.5])
# The prior density of log ω is (ω / (ω + noise)) to this power. A lower one expects more terms to explain nothing.
OWN_POWER, KEY_POWER, TARGET_POWER = 0.4, 0.2, -0.1
# Problems usually differ by about this share of a label's variance. Above it, the prior density falls by this power.
USUAL_OMEGA, OWN_DECAY = 0.1, 0.5
# Noisier problems often differ more. Their variance is ω·vᵃ, with these exponents a and their prior chances.
NOISE_EXPONENTS, NOISE_EXPONENT_CHANCES = np.array([0.0, 0.65, 1.4]), np.array([0.6, 0.2, 0.2])
# A few extreme labels can put a problem this many standard errors from its target, and no further, in the fit.
NOISE_REACH = 2.5
# In a stratified survey, rare events put no cell further than this many standard errors from its stratum.
RARE_EVENT_REACH = 4.0
# However alike the errors of problems that share clusters are, this share of each one's noise is its own.
LEAST_OWN_NOISE = 0.02
FAR = 5.0  # standard errors at which a problem is named in a warning

# ---- Intervals

# An interval suffers more from too little ω than too much, so it allows for this many of ω's standard errors.
OMEGA_STANDARD_ERRORS = 1.12
# The key terms' variances are estimates too. The errors allow for their being this share larger than estimated.
KEY_ALLOWANCE = 0.7
MANY_LEVELS = 300  # a term with more shows its variance well, and its allowance falls in proportion
# The same for the noise that problems share through their clusters. Its share is this over the number of clusters.
CLUSTER_ALLOWANCE = 4.0
# An interval moves toward its problem's own labels by this many of its standard deviations for each standard error
# that they lie from the target. That trades a little average coverage for much more in the unusual problems.
TILT = 0.12

# ---- Cost

# Rounds of solving for the effects and updating their variances. More change the error by under 1%.
ROUNDS_WITH_KEYS, ROUNDS_WITHOUT_KEYS = 6, 4
MOST_EFFECTS_TO_AVERAGE = 4000  # with more, one prior fits far best, and a sample finds it
MOST_SAMPLED_EFFECTS = 20_000
MOST_EXACT_COEFFICIENTS = 600  # their covariance is held whole
