"""The constants of the search. Work is counted in about seconds of one slow core."""

# Steps of one trial: the fewest, and the most. Errors before the fewest say more about the start
# than about the settings. Preconditioned steps come within 1% of their limit in about six.
COLD_STEPS = (6, 20)
WARM_STEPS = (4, 10)
LONG_STEPS = (6, 50)  # for the slow gains that short fits miss
HADAMARD_SLOWDOWN = 2  # deeper products take about this many times the steps
PRIOR_SLOWDOWN = 3  # and a graph prior, which the preconditioner does not know, up to this many

PATIENCE = 2  # steps over which the held-out error must fall
LONG_PATIENCE = 12
LEAST_PROGRESS = 8e-4  # by this share of itself
HOPE = 4  # a fit is dropped if this many times its recent gain would not catch up with the best
EXACT = 1e-6  # a relative error that float32 cannot improve on

LEAST_GAIN = 5e-4  # a move must lower the error by this share,
WORK_PENALTY = 0.003  # and by this much more for each factor e in the work of a step,
SIGNIFICANCE = 0.3  # and by this many standard errors: few, as a wrong move costs little
SLOWING = 2e-3  # a climb ends after a move that gains less than this share
NOTABLE_GAIN, IDLE_SHARE = 0.004, 0.3  # a job ends after this share of its work without such a gain
ROUND_GAIN = 0.01  # what enriching must gain for the search to go on to polishing
DETOUR = 1.15  # a change that raises the error by more than this factor is not worth tuning

POOL = 4  # other fits that a chain keeps because they improve its average
POOL_ERROR = 1.3  # times the best; worse fits do not improve an average
CHAINS = 4  # lines of search that are kept alive
CHAIN_ERROR = 1.5  # times the best; worse lines are not continued
STEPS_PER_CHAIN = 400  # a round goes on with more than two chains only if each gets this many
MOST_STARTS = 8
STEPS_PER_SEARCH = 100  # a model is affordable if this many steps on the whole data are
START_ALLOWANCE = 2.5  # a start may cost this many times what a move may lead to,
GROWTH_ALLOWANCE = 1.3  # and the cheapest may always be varied within this factor

MOST_MEMBERS = 8  # of the average
MEMBER_GAIN = 0.0012  # of the error; a model that gains less is left out of it
GAIN_OVER_RIVALS = 0.012  # and the search ends early if the other ingredients come this close

# The fits that follow the search: their shares of the run's work, and their steps.
REFIT, REFIT_STEPS = 0.12, 6  # to all the data
REFIT_RIDGE, REFIT_SLOWDOWN = 0.1, 8  # a lighter ridge is slow to mend what the fold had hidden
SCALE_UP, SCALE_UP_STEPS = 0.45, (6, 24)  # from a crop to the whole
SETUP_STEPS = 8  # the work of such a fit's start
FOLD_STEPS = (10, 40)  # from scratch: as many as the search's fit had, within these

# Each round's share of the search's work. What one leaves passes to the next.
ROUNDS = {"scout": 0.08, "screen": 0.24, "enrich": 0.42, "polish": 0.26}

# Where every line of search starts; the winners on most data lie within two moves of it.
START_RANK = 16
START_INNER_RANK = 8
START_SHRINKAGE = 0.2
START_TIME_SMOOTHING = 10.0
UNCENTRED_SHRINKAGE = 0.25  # uncentred data is larger, and shrinkage is relative to its size
MIXED_UNITS = 30  # spreads further apart than this factor are equalised from the start

# The ridge and the ranks. Noise is in standard deviations of the data.
RIDGE_PER_NOISE = 0.35  # as a shrinkage. Real data is best near it; white noise would want less
RIDGE_SLACK = 1.4  # a smaller change of it is not worth a fit
LADDER_RIDGE = 0.1  # the same while ranks are raised, and hold the fit back themselves
LADDER_GAIN = 0.85  # a plain model must beat the start by more than tuning that would gain
NO_SIGNAL = 0.95  # a fit that leaves this much is no start,
LEAST_RUNG = 3  # nor a reason to stop below this rung
CLEAN = 0.25  # below this much noise, the ridge matters more than any other setting
NOISY = 0.5  # above this much, singular values show no gap between signal and noise
RANK_GAP = 2.0  # between neighbouring singular values; those of noise are closer
LEAST_CUT = 0.12  # of a rank; a smaller cut is not worth a fit
SPARE_SHARE = 1.5  # components that together exceed this many times the noise are signal
TOLERATED = 0.03  # of the squared error: the most that a lower rank may seem to cost
ENTRIES_PER_PARAMETER = 10  # with fewer, ranks are raised from below,
RANK_LADDER = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32)  # through these,
LADDER_PATIENCE, RUNG_GAIN = 2, 0.97  # until so many in a row leave more of the error than this
LADDER_WORK = 0.6  # for the rungs that are still behind the start; only large data comes to it
STRIDE_STEPS, STRIDE_PATIENCE = (6, 60), 4
LEAP = 0.9  # a fit that leaves less of the error than this is worth any work

# Factors of the moves. Each first changes the error by about 1%; the fine ones by a third of that.
RANK_FACTOR = 2
SHRINKAGE_FACTOR = 2.0
FINE_SHRINKAGE_FACTOR = 1.4
SMOOTHING_FACTOR = 6.0
FINE_SMOOTHING_FACTOR = 3.0
DECAY_FACTOR = 1.6
DIVERGENCE_FACTOR = 4.0
EXPONENT_STEP = 0.35
OTHER_EXPONENT = 0.5
POWERS = (0.7, 0.5)  # from counts' square root, which evens their variance, half way to none

SHRINKAGE_RANGE = (1e-6, 10.0)  # from float32's rounding to a model that is all but zero
SMOOTHING_RANGE = (0.1, 1e5)  # less does nothing, and more is a constant
FIRST_SMOOTHING = 1.0  # the step up from none
FLAT_DECAY = 0.15
MOST_DECAY = 1.2  # beyond it only a few components survive
START_DIVERGENCE = 0.03  # weak, so that data that is not conserved loses little

# Hadamard factors pay where V is sparse, but only after many steps. They want a narrow kernel, and
# a ridge heavy enough to empty the entries that are not needed.
SPARSE_STEPS = (40, 250)
SPARSE_PATIENCE = 20
SPARSE_DECAY = 0.1
SPARSE_SHRINKAGE = 0.07

# A second kernel takes the slow variation at a low rank, and the first keeps the fast.
SLOW_RANK = 32
SLOW_SMOOTHING = 150.0
FAST_SMOOTHING_SHARE = 1 / 30
MOST_LAGS = 4  # the work grows with the lags, and the gain beyond this is under 0.2%
COLUMNS_PER_ROW = 2  # lags are added while the unfolding stays this wide
STEPS_PER_LAG = 4  # of time, so that the copies mostly overlap
MOST_LAGGED_RANK = 128
