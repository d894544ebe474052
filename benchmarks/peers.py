"""Other solvers. Each takes conic problems, prepares its data, and returns the call to time.

A peer returns None for a family that it cannot express. Where a peer has several good settings,
it returns one call for each, and the benchmark keeps the fastest that is accurate.
"""

import concurrent.futures
import os
import warnings

import clarabel
import jax
import numpy as np
import scipy.sparse as sp

from benchmarks.families import dense_data, is_polyhedral, with_box_rows


def _looped(solve_many, items):
    """A plain loop, and the same loop shared among threads, one a core."""
    cores = os.cpu_count()
    shares = [items[len(items) * i // cores : len(items) * (i + 1) // cores] for i in range(cores)]

    def threaded():
        with concurrent.futures.ThreadPoolExecutor(cores) as pool:
            return [x for part in pool.map(solve_many, shares) for x in part]

    return {"loop": lambda: solve_many(items), "threads": threaded}


def with_clarabel(problems, tol):
    problems = [with_box_rows(problem) for problem in problems]
    first = problems[0]
    cones = [clarabel.ZeroConeT(first.zero), clarabel.NonnegativeConeT(first.nonnegative)]
    cones += map(clarabel.SecondOrderConeT, first.second_order)
    cones += map(clarabel.PSDTriangleConeT, first.semidefinite)
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    settings.iterative_refinement_enable = tol < 1e-7
    settings.max_threads = 1

    def solve_many(items):
        return [clarabel.DefaultSolver(*item, cones, settings).solve().x for item in items]

    return _looped(
        solve_many, [(sp.csc_matrix(p.P), p.q, sp.csc_matrix(p.A), p.b) for p in problems]
    )


def clarabel_solutions(family, data):
    """The reference for a stack of a family's problems: each solution, and its value."""
    problems = [family.conic(*row) for row in zip(*data, strict=True)]
    points = np.array(with_clarabel(problems, 1e-11)["loop"]())[:, : family.size]
    with jax.enable_x64(True):
        return points, np.asarray(jax.vmap(family.objective)(points, *data))


def with_moreau(problems, tol):
    import moreau

    problems = [with_box_rows(problem) for problem in problems]
    first = problems[0]
    cones = moreau.Cones(
        num_zero_cones=first.zero,
        num_nonneg_cones=first.nonnegative,
        so_cone_dims=list(first.second_order),
        psd_dims=list(first.semidefinite),
    )
    values, qs, bs = map(np.stack, zip(*((p.A.data, p.q, p.b) for p in problems), strict=True))

    curvatures = np.tile(first.P.data, (len(problems), 1))

    def prepared(kind):
        accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        settings = moreau.Settings(
            solver=kind, device="cpu", batch_size=len(problems), ipm_settings=accuracy
        )
        pattern = (first.P.indptr, first.P.indices, first.A.indptr, first.A.indices)
        solver = moreau.CompiledSolver(*first.A.shape[::-1], *pattern, cones, settings)

        def call():
            solver.setup(curvatures, values)
            return solver.solve(qs, bs).x

        return call

    return {kind: prepared(kind) for kind in ["ipm", *["active_set"] * (first.P.nnz > 0)]}


def with_daqp(problems, tol):
    import daqp

    first = problems[0]
    if not is_polyhedral(first):
        return None
    H = None if first.P is None else first.P.toarray()
    sense = np.zeros(first.q.size + first.b.size, np.int32)
    sense[first.q.size : first.q.size + first.zero] = 5

    def dense(p):
        floor = np.r_[p.lower, p.b[: p.zero], np.full(p.nonnegative, -np.inf)]
        return p.q, p.A.toarray(), np.minimum(np.r_[p.upper, p.b], 1e30), np.maximum(floor, -1e30)

    def solve_many(items):
        return [daqp.solve(H, *item, sense, primal_tol=tol)[0] for item in items]

    return _looped(solve_many, [dense(problem) for problem in problems])


def with_qpax(problems, tol):
    import qpax

    import jaxsimplex

    if not is_polyhedral(problems[0]):
        return None

    def solve(*data):
        return qpax.solve_qp(*data, solver_tol=tol)[0]

    data = jax.device_put(dense_data(problems))
    vmapped, chunked = jax.jit(jax.vmap(solve)), jaxsimplex.batched(solve)
    return {"vmap": lambda: vmapped(*data), "vmap in chunks": lambda: chunked(*data)}


def with_cvxpy(problems, tol):
    """A new CVXPY problem each time, from the conic form, as most people's loops do."""
    import cvxpy as cp

    def solve(p):
        x, split = cp.Variable(p.q.size), p.zero + p.nonnegative
        slack = p.b - p.A @ x
        limits = [slack[p.zero : split] >= 0] + [slack[: p.zero] == 0] * (p.zero > 0)
        if p.second_order:
            cones = cp.reshape(slack[split:], (-1, p.second_order[0]), order="C")
            limits.append(cp.SOC(cones[:, 0], cones[:, 1:], axis=1))
        for order in p.semidefinite:
            columns, rows = np.tril_indices(order)
            spread = np.zeros((order, order, rows.size))
            weights = np.where(rows == columns, 1, np.sqrt(0.5))
            spread[rows, columns, range(rows.size)] = spread[columns, rows, range(rows.size)] = (
                weights
            )
            matrix = spread.reshape(order**2, -1) @ slack[split:]
            limits.append(cp.reshape(matrix, (order, order), order="C") >> 0)
        cost = p.q @ x + (cp.quad_form(x, p.P) / 2 if p.P.nnz else 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(cost), limits).solve(
                "CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol
            )
        return x.value

    problems = [with_box_rows(problem) for problem in problems]
    return {"loop": lambda: [solve(problem) for problem in problems]}


PEERS = {
    "Clarabel": with_clarabel,
    "Moreau": with_moreau,
    "DAQP": with_daqp,
    "qpax": with_qpax,
    "CVXPY": with_cvxpy,
}
