import jax, jax.numpy as jnp
from jaxsimplex._methods.simplex import Simplex
from jaxsimplex._problem.problem import read_problem
from jaxsimplex._solver.loop import solve
from jaxsimplex._solution import Solution
def minimize(objective, x0, args=(), *, constraints=None, equalities=None, bounds=None, radius=None, tol=None, feas_tol=None, max_steps=None, method=Simplex(), multipliers=False, refine=False, history=0):
    p=read_problem(dict(objective=objective,constraints=constraints,equalities=equalities),x0,args,bounds,dict(radius=radius,tol=tol,feas_tol=feas_tol,max_steps=max_steps,method=method,multipliers=multipliers,refine=refine,history=history))
    return _run(p)
@jax.jit
def _run(p):
    r=solve(p)
    return Solution(p.structure.layout.unflatten(r.x),r.value,r.lower_bound,jnp.where(jnp.isinf(r.value),jnp.inf,r.value-r.lower_bound),r.violation,r.status,r.num_steps,r.num_evals)
