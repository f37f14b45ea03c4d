"""Whether a missing spring explains the loads on a chain. Arrays are as in `diagnosis`."""

import numpy as np

from rtctl.lti.arrays import Array
from rtctl.safety.allowances import PARAMETER_ERROR
from rtctl.safety.balance import Balance, copy_factor


class Springs:
    """A spring's *pull* is the load that it would leave if it were missing."""

    def __init__(self, balance: Balance, first: Array, friction: float) -> None:
        self._balance, self._friction, self._first = balance, friction, first[balance.channels]
        self._n_masses = len(balance.motors) // 2
        springs = balance.springs[:-1, : self._n_masses]
        self._couplings = springs[springs.any(axis=2).sum(axis=1) == 2]  # the springs between two masses
        walls = balance.springs[:-1][springs.any(axis=2).sum(axis=1) == 1]
        self._walls = np.array([*walls, walls.sum(axis=0)])  # each spring to a wall, and then both
        self._has_parted = np.zeros((self._n_masses, first.shape[1]), dtype=bool)

    def have_parted(self, plants: Array, stretch: Array, is_stuck: Array) -> Array:
        """Whether two masses have both moved as if the spring between them were missing, which one hand cannot do.

        The proof that would call a sensor stuck is enough to say this instead. Once found, it holds.
        """
        first = self._first[:, plants]
        pulls, loads = self._couplings @ (stretch - first), self._balance.loads[0, : self._n_masses] @ (stretch - first)
        least = np.abs(self._couplings @ first) + np.where(is_stuck.any(axis=0), 1, 2) * self._friction
        is_explained = (np.abs(loads - pulls) < PARAMETER_ERROR * np.abs(pulls)) & (np.abs(pulls) > least)
        self._has_parted[:, plants] |= (is_explained & (is_explained.sum(axis=1, keepdims=True) == 2)).any(axis=0)
        return np.tile(self._has_parted[:, plants], (2, 1))

    def are_cancelled(self, stretches: Array) -> Array:
        """Whether the load has cancelled a wall's spring all through a move that the motor took part in.

        A hand that holds a mass still cancels the springs to its neighbours, so those prove nothing here.
        """
        balance, loads = self._balance, self._balance.loads[0] @ stretches
        found = np.ptp(loads, axis=0) > 2 * self._friction
        found &= np.ptp(balance.motors @ stretches, axis=0).max(axis=0) > self._friction  # so not moved by hand alone
        if found.any():
            pulls, changes = self._walls[:, None] @ stretches, loads - loads.mean(axis=0)
            shares = [(copy_factor(loads, pull), copy_factor(changes, pull - pull.mean(axis=0))) for pull in pulls]
            found &= (np.abs(np.array(shares) - 1) < PARAMETER_ERROR).all(axis=1).any(axis=0)
        if found.any():  # in a quick swing, a heavier mass looks the same
            found &= (balance.least_load(balance.loads[:, None] @ stretches) > 0).any(axis=0)
        return np.asarray(found)

    def misfit(self, changes: Array) -> Array:
        """What a missing spring leaves unexplained. In a slow swing, a mass that has lost one mirrors its drive."""
        load, pulls = self._balance.loads[0] @ changes, self._balance.springs[:, None] @ changes
        shares = np.nan_to_num((pulls * load).sum(axis=1) / (pulls**2).sum(axis=1))
        left = load - shares.clip(0, 1 + PARAMETER_ERROR)[:, None] * pulls
        return np.asarray((left**2).sum(axis=1).min(axis=0))
