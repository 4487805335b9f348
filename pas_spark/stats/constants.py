"""Every tuned number of the estimators, designs and plans, with its reason.

`python scripts/ablation.py` halves and doubles each. docs/figures.md says which of them matter.
"""

# ---- Slopes and variances inside a problem

# The prior odds that a model is calibrated, with the slope 1 and the right overall level.
RIGHT_LEVEL_ODDS = 1.5
# Rare two-valued labels tell about a slope only as much as their rarer class does: this many labels for each.
LABELS_PER_EVENT = 4.0
# The prior odds that many predictions are best used as their plain average, or as one of them alone.
BASE_ALONE_ODDS = 4.0
# A problem's own slope or variance counts for half at this many labels. Both are correlated with its mean.
OWN_LABELS = 20.0
# In the pooled slope, no problem counts for more than this many typical problems, or else this many labels.
MOST_TYPICAL_PROBLEMS = 10.0
MOST_LABELS = 50.0
# A problem's variance is at least this share of the usual one, however near a bound its predictions put it.
LEAST_VARIANCE_SHARE = 0.4
# For the methods that do not shrink: a problem's variance borrows this many labels' worth from the other problems.
BORROWED_LABELS = 2.0

# ---- Wild values

# A variable's usual span is at least this many of its typical standard deviations. Two labels show too little of it.
SPAN_IN_DEVIATIONS = 4.0
# Rare predictions can span the labels' whole range with a tiny deviation, but not beyond this many of them.
WIDEST_SPAN_IN_DEVIATIONS = 100.0
# A mean prediction beyond the central ones by this many times their spread is held there, so it cannot tilt the target.
FENCE = 4.0

# ---- The target

# The single predictions join the target, beside their combination, only with this many problems for each.
PROBLEMS_FOR_EACH_PREDICTION = 20
# The share of rows that is labelled joins the target where the counts vary this many times as much as by chance.
UNEVEN_LABELLING = 2.0
# A target's column is left out if less than this share of it is new. The rest would extrapolate noise.
LEAST_NEW_SHARE = 0.03

# ---- Priors

# A far effect follows a Cauchy law, whose scale is this many standard deviations of an ordinary effect and its noise.
FAR_SCALE = 4.0
# The prior chance that an effect is far.
FAR_EFFECT_CHANCE = 0.01
# The share of cells that are far is learned, and that prior chance counts for this many cells.
FAR_PRIOR_CELLS = 30.0
# The prior chance that a coefficient of the target is far. A model is calibrated, or wrong in a few ways by any amount.
FAR_COEFFICIENT_CHANCE = 0.2
# A key's effect is taken as it is seen up to this many standard deviations. Beyond that, it may be lucky labels.
BELIEVED_DEVIATIONS = 2.5
# Where ω is small, the prior density of log ω rises as ω to this power. A lower one expects less of a term.
OWN_POWER = 0.4
KEY_POWER = 0.25
COEFFICIENT_POWER = -0.1
# A model that looks calibrated lowers those powers by up to this, and the chance of a far coefficient by this share.
CALIBRATED_LEAN = 0.9
# Problems usually differ by about this share of a single row's variance, and by less where events are rare.
USUAL_OMEGA = 0.1
# Rounds of solving for the effects and learning their variances.
ROUNDS = 4
# Each round moves a term's standard deviation this share of the way, or terms that overlap would take turns.
STEP_SIZE = 2 / 3

# ---- Time

# From this many labels, a period's overall figure rests on its own, and a model version gets its own slope.
ENOUGH_LABELS = 20
# The share of the false alarms that goes to the test of the labels alone. The rest goes to that of the estimates.
LABELS_SHARE_OF_ALARMS = 0.8

# ---- Designs

# However alike the errors of problems that share clusters are, this share of each one's noise is its own.
LEAST_OWN_NOISE = 0.02
# Where no cell shows how its clusters' errors go together: 0 would make sums too sure, and 1 differences.
UNSHOWN_CORRELATION = 0.5
# With G labelled clusters, the interval of a mean that is not shrunk has its variance times 1 + this/G. By Edgeworth's
# series, that is what a 90% interval needs when the clusters' means have about this squared skewness.
CLUSTER_SQUARED_SKEW = 3.0
# With a few cells, the usual correction G/(G − 1) of a variance may fall this share under the exact one.
TOLERATED_SHORTFALL = 0.25
# The bias of weighted means is estimated only in a stratum of this many cells.
FEWEST_CELLS_FOR_A_BIAS = 10
# It is taken out in full as its p-value nears 0, and not at all from this p-value.
RATIO_BIAS_P_VALUE = 0.1
# The standard deviation of its error is at least this share of it.
RATIO_BIAS_DOUBT = 0.25
# Its size from across the cells is held within this factor of what the rows inside the cells allow.
RATIO_BIAS_LEEWAY = 1.4
# A cell's Σa² counts as no more than this, since what its rows allow grows without end as one weight takes over.
MOST_DOMINANCE = 0.8

# ---- Plans

# A budget goes as if cells differed this many times as much as the pilot shows. To starve a cell costs more than to
# overfeed it.
PILOT_DISTRUST = 8.0
