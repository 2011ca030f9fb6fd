"""How far apart two numbers may be and still count as equal. Each tolerance stands only here."""

# What a service pays.
TIE = 1e-10  # costs this close, as a share of a service's `cost_scale`, are equal
FAVOUR = TIE / 8  # enough to tip a tie towards the platform, and too little to make one
WIDE_TIE = 4 * TIE  # a bound must allow for every tie that an answer may see
DEARER = 20 * TIE  # a corner this much dearer is surely not tied
ON_THE_BAR = 1e-13  # costs this close, as a share, differ only by rounding
TEMPTING = 1e-6  # a route this share of the top price dearer than the cloud may yet be taken
SAME_RATIO = 1e-8  # ratios of markups over the cloud's price this close, as a share, are equal
MIN_MARKUP = 1e-6  # in `cost_scale`: the ratio of a smaller markup to another is mostly rounding
SAME_PRICE = 1e-9  # a pinned price this close to a level, as a share of it, is that level
BELOW_MEAN = 1e-6  # a price must be this share below a running mean to count as lower

# Capacity, delay and budgets.
FIT = 1e-9  # a load this far over a capacity, as a share of it, still fits
ROOM_FIT = 1e-12  # likewise for storage and other resources, which are only added up
LOOSE_FIT = 10 * FIT  # for checks of finished work, which must pass all that the kernels pass
HEADROOM = 1e-7  # the share of a node that a mix leaves free, for the error of its linear program
LOOSE_ROOM_FIT = 10 * ROOM_FIT  # likewise
ON_TIME = 1e-9  # a delay within this many ms of its limit meets it exactly
BUDGET_SPENT = 1e-12  # a budget this close to the all-cloud bill, as a share of it, equals it
BUDGET_SHORT = 1e-9  # a budget is blamed only if it is this share below the least bill
NOTHING_BOUGHT = 1e-12  # a purchase of this share of the demand is none
NOTHING_LEFT = 1e-13  # this share of the demand, left for the cloud, is rounding

# Comparing plans.
SAME_PRIORITY = 1e-12  # sums of priorities this close, as a share, are equal
PRIORITY_STEP = 1e-11  # a share clear of that, by which a proof asks for less to be waived
ROUND_PRIORITY = 1e-14  # a priority this close to a round number, as a share, is that number
MONEY_NOISE = 1e-10  # profits this close, as a share of the most revenue, are equal
MIN_MONEY = 1e-12  # a smaller amount of money is none
PROOF_GAP = 2e-7  # a plan is optimal if no other can earn this share more
CONCESSION_MARGIN = 1e-5  # as a share of the most revenue, for proofs in which plans earn 0

# Linear programs.
PIVOT = 1e-9  # smaller rates of change are rounding noise
SINGULAR = 1e-14  # a basis with no larger pivot has no inverse
HULL_GAIN = 1e-15  # a mix must be this much cheaper, or the walk along a hull could cycle
OVERDRAWN = 1e-10  # a corner's amount may be this share of its block's demand below 0
HIGHS_FEASIBILITY = 1e-9  # tighter than HiGHS's own, since proofs rest on these programs
WHOLE = 1e-9  # a share this near to 0 or 1 is 0 or 1
DUAL_FEASIBILITY = 1e-8  # a mix of choices may miss a resource or a weight by this much
# Choices this close, as a share of the most revenue, earn the same net of duals.
DUAL_TIE = 1e-11
MASTER_ENTRY = 1e-8  # smaller entries are left out of the program that proposes multipliers
MIX_ENTRY = 1e-12  # and out of the program that looks for switches that pay

# Floors that keep a divisor above 0.
MIN_AMOUNT = 1e-9  # for vCPU, delays and other amounts of ordinary size
TINY = 1e-300  # where any floor that could be noticed would change the result
