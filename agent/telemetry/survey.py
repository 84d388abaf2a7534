"""What an agent measures of its cost at the start, for the automatic parameters."""

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.control import Curvature, Sizes
from ..costs.base import Cost
from ..numerics.curvature import dense, extreme_curvatures, forms_hessians, hessian_product, secants
from ..plugins.user_cost import UserCost


def survey(cost: Cost, start: Floats, agents: int, wants_hessian: bool) -> Sizes:
    gradient, scale, n = cost.gradient(start), float(np.linalg.norm(start)) or 1.0, len(start)
    product, hessian = hessian_product(cost.gradient, start, cost.noise.probing_scale(scale)), None
    if forms_hessians(n, agents):
        hessian = cost.hessian(start) if cost.has_hessian else dense(product, n)
    smoothness, convexity = cost.smoothness, cost.convexity
    flat = cost.on_floats is not None and cost.on_floats.has_flat_piece
    if smoothness is None or (convexity is None and hessian is None):
        least, greatest = extreme_curvatures(product if hessian is None else hessian.dot, n)
        if smoothness is None:
            met = secants(cost.gradient, start, scale, cost.noise.width)
            smoothness, flat = max([greatest, *met]), n == 1 and 0.0 in met
        if convexity is None and hessian is None:
            convexity = max(least, 0.0)
    cost.test_convexity(start)
    slope = float(np.linalg.norm(gradient[None], axis=1)[0])
    curvature, quadratic = Curvature(gradient, hessian) if wants_hessian and hessian is not None else None, False
    if isinstance(cost, UserCost):  # A built-in cost declares whether it is quadratic, and its steps are tested.
        distance = max(scale, slope / smoothness) if smoothness > 0 else scale
        cost.check_proximal(start, distance, smoothness if smoothness > 0 else 1.0)
        quadratic = curvature is not None and cost.is_quadratic(start, curvature.hessian, distance)
    return Sizes(
        n=n,
        of=(slope, float(smoothness), float(convexity or 0.0)),
        curvature=curvature,
        flat=flat,
        noise=cost.noise.relative,
        varies=cost.varies,
        ramp=cost.ramp,
        kinks=cost.has_kinks,
        sampled=cost.is_sampled,
        quadratic=quadratic,
    )
