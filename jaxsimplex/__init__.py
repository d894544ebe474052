from jaxsimplex._minimize import minimize
from jaxsimplex._solution import Solution, Status
from jaxsimplex._methods.simplex import Simplex
from jaxsimplex._methods.ellipsoid import Ellipsoid
