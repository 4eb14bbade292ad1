"""The likelihood that the stored chain wraps with Feed."""

from cobaya.likelihood import Likelihood


class FirstPeak(Likelihood):
    def get_requirements(self):
        return {"Cl": {"tt": 300}}

    def logp(self, **params):
        return -0.5 * ((self.provider.get_Cl(ell_factor=True)["tt"][220] - 5735) / 40) ** 2
