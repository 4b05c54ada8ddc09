"""The scans in coordinates where every model is well-conditioned.

The factored filter gives, without gradients, a basis for the state at each frame and a map from prediction
errors to innovations, in which the covariances are close to known diagonal matrices:

    s[t] = centre[t] + basis[t] u[t],    Cov(u[t]) = diag(variances[t]) + excess[t]

The scans then run on u and on the excess, which is of the size of rounding errors. The change of coordinates
is exact whatever constants it uses, so autograd gives the right derivatives of any order. No covariance of
the state is inverted and no root is taken, so any variance may be zero.

Everything on a frame is a linear map of its sources: u[t-1], the state noise and the observation noise.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch._backend.checks import fill_padding, frame_mask
from ldmtorch._backend.scan import Element, invert, product, reduce, scan, shift
from ldmtorch.ops._kalman.lowering import Stacked, stack
from ldmtorch.ops._kalman.model import Inputs
from ldmtorch.ops._kalman.plain.coordinates import kalman_coordinates
from ldmtorch.ops._kalman.plain.elements import Moments, carry_back, diagonal, identity, join, opening


def _cleaned(model: Stacked) -> Stacked:
    """The model with no dynamics in the padding, and with pure noise in place of what is not observed."""
    seen = model.mask & frame_mask(model.lengths, model.y.shape[1])[..., None]
    return model._replace(
        y=torch.where(seen, model.y, 0.0),
        top=fill_padding(model.top, model.lengths),
        bias=fill_padding(model.bias, model.lengths),
        state_covariance=fill_padding(model.state_covariance, model.lengths),
        noise_variance=torch.where(seen, model.noise_variance, 1.0),
        loading=torch.where(seen[..., None], model.loading, 0.0),
        mask=seen,
    )


class RefinedFilter:
    """One batch of observations under one model. Tensors are `[N, T, ...]`, and vectors are columns."""

    def __init__(self, inputs: Inputs) -> None:
        self.groups = len(inputs.y), inputs.y.shape[2] if inputs.loading is None else 1
        self.model = model = _cleaned(stack(inputs))
        gains, spreads, basis, inverse, self.variances, centre = kalman_coordinates(
            *(part.detach() for part in model)
        )
        (size, stacked), features = model.top.shape[2:], model.y.shape[2]
        self.size, self.stacked = size, stacked
        centre = torch.cat([model.initial_mean.detach()[:, None], centre], 1)[..., None]
        self.start = opening(
            product(inverse[:, :1], model.initial_mean[:, None, :, None] - centre[:, :1]),
            _congruent(inverse[:, :1], model.initial_covariance[:, None])
            - self.variances[:, :1].diag_embed(),
        )

        # The prediction of z = (x[t], s[t-1]), and the map from the sources to its error.
        basis, inverse, gains = basis[:, :-1], inverse[:, 1:], gains.mT
        self.predicted = torch.cat(
            [product(model.top, centre[:, :-1]) + model.bias[..., None], centre[:, :-1]], -2
        )
        moved = torch.cat([product(model.top, basis), basis], -2)
        kick = torch.eye(size + stacked, size, dtype=moved.dtype, device=moved.device)
        self.to_error = pad(torch.cat([moved, kick.expand(*moved.shape[:-1], -1)], -1), (0, features))

        # The innovations of the features in turn, with unit variance.
        earlier = product(model.loading.detach(), gains[:, :, :size])
        unit = identity(earlier).expand_as(earlier)
        whiten = torch.linalg.solve_triangular(earlier, unit, upper=False, unitriangular=True)
        whiten, gains = whiten * spreads.rsqrt()[..., None], gains * spreads.sqrt()[:, :, None]
        self.innovation = product(
            whiten, model.y[..., None] - product(model.loading, self.predicted[:, :, :size])
        )
        seen_through = product(product(whiten, model.loading), self.to_error[:, :, :size, :-features])
        self.to_innovation = torch.cat([seen_through, whiten], -1)
        self.constant = (model.mask * (spreads.log() + math.log(2 * math.pi))).sum(-1)

        self.to_state = product(inverse, self.to_error[:, :, :stacked] - product(gains, self.to_innovation))
        updated = self.predicted[:, :, :stacked] - centre[:, 1:] + product(gains, self.innovation)
        self.drift = product(inverse, updated)

    def _weighted(self, maps: Tensor, before: Tensor) -> Tensor:
        """`maps` times the covariance of the sources, if `before` is that of u[t-1]."""
        state, kick, noise = maps.split([self.stacked, self.size, self.model.y.shape[2]], -1)
        noise = noise * self.model.noise_variance[:, :, None]
        return torch.cat([product(state, before), product(kick, self.model.state_covariance), noise], -1)

    def _frames(self) -> Element:
        """(A, b, C, e, J, c) of each frame, for the excess and the mean of u."""
        before, stacked = self.variances[:, :-1].diag_embed(), self.stacked
        weighted = self._weighted(self.to_innovation, before)
        precision, logdet = invert(product(weighted, self.to_innovation.mT))
        cross = product(self.to_state, weighted.mT)
        gain, reach = product(cross, precision), self.to_innovation[..., :stacked]
        spread = product(self._weighted(self.to_state, before), self.to_state.mT) - product(gain, cross.mT)
        score = product(precision, self.innovation)
        return (
            self.to_state[..., :stacked] - product(gain, reach),
            self.drift + product(cross, score),
            spread - self.variances[:, 1:].diag_embed(),
            product(reach.mT, score),
            _congruent(reach.mT, precision),
            -0.5 * (self.constant + logdet + (self.innovation * score).sum((-1, -2))),
        )

    def log_likelihood(self) -> Tensor:
        return self._by_sequence(join(self.start, reduce(join, self._frames()))[5])[:, 0]

    def moments(self, smooth: bool) -> Moments:
        elements = tuple(torch.cat(pair, 1) for pair in zip(self.start, self._frames(), strict=True))
        _, mean, excess, _, _, level = scan(join, elements)
        mean, before, stacked = mean[:, :-1], (excess + self.variances.diag_embed())[:, :-1], self.stacked
        weighted = self._weighted(self.to_innovation, before)
        precision = invert(product(weighted, self.to_innovation.mT))[0]
        score = product(precision, self.innovation - product(self.to_innovation[..., :stacked], mean))
        to_score = product(precision, self.to_innovation)

        cross = product(self.to_error, weighted.mT)
        mean = self.predicted + product(self.to_error[..., :stacked], mean) + product(cross, score)
        to_error = self.to_error - product(cross, to_score)
        from_later: Tensor | float = 0.0
        if smooth:
            to_state = self.to_state - product(product(self.to_state, weighted.mT), to_score)
            adjoint, curvature, scatter = self._adjoints(to_state, to_score, score)
            reach = product(self._weighted(to_error, before), to_state.mT)
            mean = mean + product(reach, adjoint)
            to_error = to_error - product(product(reach, curvature), to_state)
            from_later = _congruent(reach, scatter)
        covariance = product(self._weighted(to_error, before), to_error.mT) + from_later
        covariance = covariance - diagonal(covariance).detach().clamp(max=0).diag_embed()
        grouped = (part.unflatten(0, self.groups).transpose(1, 2) for part in (mean[..., 0], covariance))
        return Moments(self._by_sequence(level), *grouped)

    def _adjoints(self, to_state: Tensor, to_score: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient g of the later log likelihood in u[t], minus its Hessian N, and Cov(g | u[t]).

        With the last, a smoothed covariance is a sum of squares. The usual P - P N P would cancel.
        """
        stacked = self.stacked
        back, reach = to_state[..., :stacked].mT, self.to_innovation[..., :stacked].mT
        own = product(reach, to_score)
        adjoint, curvature = (
            shift(part, -1) for part in carry_back(back, product(reach, score), own[..., :stacked])
        )
        to_adjoint = own + product(product(back, curvature), to_state)
        fresh = product(self._weighted(to_adjoint, torch.zeros_like(back)), to_adjoint.mT)
        return adjoint, curvature, shift(carry_back(back, adjoint, fresh)[1], -1)

    def _by_sequence(self, level: Tensor) -> Tensor:
        return level.unflatten(0, self.groups).sum(1)


def _congruent(matrix: Tensor, covariance: Tensor) -> Tensor:
    return product(product(matrix, covariance), matrix.mT)
