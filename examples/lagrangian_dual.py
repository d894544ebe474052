"""Bound an assignment problem with capacities by its Lagrangian dual, through `black_box`.

Each of 30 jobs goes to one of 30 slots, and together they must fit three budgets. With a price on
each budget the rest is a plain assignment, which SciPy solves and JAX cannot trace.
"""

import numpy as np
import scipy.optimize

import jaxsimplex

JOBS, BUDGETS = 30, 3
rng = np.random.default_rng(0)
costs, uses = rng.uniform(0, 10, (JOBS, JOBS)), rng.uniform(0, 1, (BUDGETS, JOBS, JOBS))
budgets = np.full(BUDGETS, 0.35 * JOBS)


@jaxsimplex.black_box
def negative_dual(prices):
    """Its subgradient is what the cheapest assignment leaves of each budget."""
    jobs, slots = scipy.optimize.linear_sum_assignment(costs + np.tensordot(prices, uses, 1))
    left = budgets - uses[:, jobs, slots].sum(1)
    return prices @ left - costs[jobs, slots].sum(), left


solution = jaxsimplex.minimize(
    negative_dual, np.zeros(BUDGETS), bounds=(0, None), method=jaxsimplex.Simplex(memory=20)
)
print(f"No plan costs less than {-solution.value:.4f}: shown by {solution.num_evals} assignments.")
print(f"The budgets' prices are {solution.x.round(3)}.")

# The dual's optimum is that of the linear relaxation, which has 900 variables.
once_each = np.vstack([np.kron(np.eye(JOBS), np.ones(JOBS)), np.tile(np.eye(JOBS), JOBS)])
relaxed = scipy.optimize.linprog(
    costs.ravel(), uses.reshape(BUDGETS, -1), budgets, once_each, np.ones(2 * JOBS)
)
print(f"The linear relaxation gives {relaxed.fun:.4f}.")
assert solution.success and abs(solution.value + relaxed.fun) < 1e-5 * relaxed.fun
