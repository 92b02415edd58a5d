"""Covariance kernels. A new one is a module here, and an entry in `KERNELS`.

- `base`: `Kernel`, which derives the covariances of values and gradients from K(r).
- `matern`: the Matérn kernel, which every fit uses.
- `composed`: sums of kernels, geometric anisotropy, and mixtures of squared exponentials.
- `form`: `KernelForm`, which names a kernel's parameters, gives their priors and builds it.
- `anisotropy`: the priors of the ratio and the bearing.
"""

from geograd.gp.kernels.base import Kernel
from geograd.gp.kernels.form import KernelForm
from geograd.gp.kernels.matern import Matern

__all__ = ["DEFAULT_FORM", "KERNELS", "Kernel", "KernelForm", "Matern"]

KERNELS: dict[str, type[Kernel]] = {kernel.name: kernel for kernel in (Matern,)}
"""By the name that a saved fit records."""

DEFAULT_FORM = KernelForm(Matern)
