"""The paper's methods written out literally in NumPy, for a QCQP in a box."""

import math

import numpy as np
from scipy.optimize import nnls

EDGE = 10.0


class Oracle:
    def __init__(self, instance):
        self.Q, self.q, self.P, self.d = map(
            np.asarray, (instance.Q, instance.q, instance.P, instance.d)
        )
        self.alpha, self.x0 = float(instance.alpha), np.asarray(instance.x0)

    def __call__(self, x):
        Qx, Px = self.Q @ x, self.P @ x
        return x @ Qx / 2 + self.q @ x, Qx + self.q, x @ Px / 2 + self.d @ x, Px + self.d

    def prox(self, a, b):
        return np.clip(-a / (self.alpha + b), -EDGE, EDGE)


def outer_loop(oracle, L, cap, step, steps):
    """Yield t, z, xᵗ, λᵗ, the share of xᵗ in x̄, x̄ and the total weight W."""
    ceiling = math.sqrt(cap * L / oracle.alpha) if oracle.alpha else math.inf

    def tau(t):
        return min(max(t - 1, 0) / 2, ceiling)

    x = older = z = oracle.x0
    omega, W, weighted = 1.0, 0.0, 0.0
    for t in range(1, steps + 1):
        theta, eta = tau(t) / (tau(t - 1) + 1), L / tau(t + 1)
        omega = omega / theta if t > 1 else 1.0
        z = (tau(t) * z + x + theta * (x - older)) / (1 + tau(t))
        _, pi, g, J = oracle(z)
        older, (x, lam) = x, step(t, omega, eta, x, pi, J, g - J @ z)
        W, weighted = W + omega, weighted + omega * x
        yield t, z, x, lam, omega / W, weighted / W, W


def acgd(oracle, L, steps):
    def step(t, omega, eta, x, pi, J, e):
        """A projection onto a polyhedron, by Lawson and Hanson's least-distance programming."""
        n, free = len(x), (eta * x - pi) / (eta + oracle.alpha)
        G = np.vstack([J, np.eye(n), -np.eye(n)])
        miss = G @ free - np.concatenate([-e, np.full(2 * n, EDGE)])
        u = nnls(np.vstack([-G.T, miss]), np.eye(n + 1)[-1])[0]
        u /= 1 - miss @ u
        return free - u @ G, (eta + oracle.alpha) * u[: len(e)]

    return outer_loop(oracle, L, 1, step, steps)


def acgds(oracle, L, R, steps, lengths):
    """The length of each inner loop is appended to `lengths`."""
    alpha, y, lam, w = oracle.alpha, oracle.x0, np.zeros(len(oracle.d)), 0 * oracle.x0
    K_prev, V = 1.0, 0.0

    def step(t, omega, eta, x, pi, J, e):
        nonlocal y, lam, w, K_prev, V
        M = np.linalg.norm(J, 2)
        if alpha == 0:
            S = max(1, math.ceil(M * R * t / L))
            K = S * L / (R * t)
            beta, gamma, delta, rho = (np.full(S, v) for v in (K * R, K / R, 1.0, 1.0))
        else:
            h, T, H, S = int(t == 1), omega * M**2 * R**2 / (alpha * L), V * M, 1
            while S * H + S * (S - 1 + 2 * h) / 2 < T:
                S += 1
            Gamma = (S * H + math.sqrt(S**2 * H**2 + 2 * T * S * (S - 1 + 2 * h))) / (2 * T)
            s = np.arange(1, S + 1)
            delta, earlier = H + (s - 1 + h) / Gamma, H + np.maximum(s - 2 + h, 0) / Gamma
            beta, gamma = alpha * Gamma * earlier / 4, 4 * M**2 * Gamma / (alpha * delta)
            K, V, rho = M * Gamma, delta[-1] / M, earlier / delta
        rho[0], p, ys, lams = K / K_prev, J.T @ lam, [], []
        for s in range(S):
            y = oracle.prox(pi + p + rho[s] * w - eta * x - beta[s] * y, eta + beta[s])
            lam = np.maximum(0, lam + (J @ y + e) / gamma[s])
            w = J.T @ lam - p
            p = p + w
            ys.append(y)
            lams.append(lam)
        K_prev = K
        lengths.append(S)
        return np.average(ys, 0, delta), np.average(lams, 0, delta)

    return outer_loop(oracle, L, 2, step, steps)


def apdb(oracle, steps):
    """Yield x̄, τ and σ of each accepted step."""
    x, lam, tau, gamma, weighted, total = oracle.x0, np.zeros(len(oracle.d)), 0.3, 1.0, 0.0, 0.0
    f, pi, g, J = oracle(x)
    g_prev, sigma_prev = g, gamma * tau
    for _ in range(steps):
        while True:
            sigma = gamma * tau
            theta = sigma_prev / sigma
            new_lam = np.maximum(0, lam + sigma * ((1 + theta) * g - theta * g_prev))
            p = pi + J.T @ new_lam
            new_x = oracle.prox(p - x / tau, 1 / tau)
            new = oracle(new_x)
            dx, dg, dlam = new_x - x, new[2] - g, new_lam - lam
            E = new[0] - f + new_lam @ dg - p @ dx + sigma * dg @ dg / 0.8
            if E - 0.5 * dx @ dx / (2 * tau) - 0.1 * dlam @ dlam / (2 * sigma) <= 1e-12:
                break
            tau *= 0.7
        g_prev, x, lam, sigma_prev, (f, pi, g, J) = g, new_x, new_lam, sigma, new
        weighted, total = weighted + sigma * x, total + sigma
        yield weighted / total, tau, sigma
        tau, gamma = tau / math.sqrt(1 + oracle.alpha * tau), gamma * (1 + oracle.alpha * tau)


def total_weights(L, alpha, cap, steps):
    """W₁ … W_steps."""
    tau = np.minimum(np.arange(steps) / 2, math.sqrt(cap * L / alpha) if alpha else math.inf)
    return np.cumsum(np.cumprod([1, *((tau[:-1] + 1) / tau[1:])]))
