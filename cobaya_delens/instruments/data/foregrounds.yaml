# The standard foregrounds, in the form that ilc_noise takes. A is D_ℓ in μK² at nu0 GHz.

# The model of Dunkley et al. (arXiv:1301.0776), with the amplitudes in the tests of the Simons
# Observatory's likelihood MFLike. The templates are samples of those in fgspectra 1.4.1.
tt:
  components:
    tsz:
      sed: tsz
      nu0: 150
      A: 3.3
      template:
        l: &ell [100, 200, 500, 1000, 2000, 3000, 5000, 8000]
        value: [0.0422, 0.0852, 0.261, 0.553, 0.884, 1, 0.963, 0.772]
    ksz:
      sed: cmb
      A: 1.6
      template: {l: *ell, value: [0.0400, 0.0809, 0.252, 0.537, 0.862, 1, 1.11, 1.14]}
    cib:
      sed: greybody
      nu0: 150
      beta: 2.2
      T: 9.6
      A: 4.9
      template: {l: *ell, value: [0.0758, 0.177, 0.389, 0.520, 0.710, 1, 1.50, 2.19]}
    cib_poisson: {sed: greybody, nu0: 150, beta: 2.2, T: 9.6, A: 6.9, poisson: True, l0: 3000}
    radio: {sed: power_law, nu0: 150, beta: -2.5, A: 3.1, poisson: True, l0: 3000}
    dust: {sed: greybody, nu0: 150, beta: 1.5, T: 19.6, A: 2.8, l0: 500, alpha: -0.6}
  correlations:
    - between: [tsz, cib]
      rho: -0.1
      template: {l: *ell, value: [0.0298, 0.0598, 0.122, 0.253, 0.616, 1, 1.64, 2.26]}

# Wolz et al. (arXiv:2302.04276), for the patch of the Simons Observatory's small telescopes.
# Another patch has other amplitudes.
ee:
  components:
    dust: {sed: greybody, nu0: 353, beta: 1.54, T: 20, A: 56, l0: 80, alpha: -0.32}
    synchrotron: {sed: power_law, nu0: 23, beta: -3, A: 9, l0: 80, alpha: -0.7}
bb:
  components:
    dust: {sed: greybody, nu0: 353, beta: 1.54, T: 20, A: 28, l0: 80, alpha: -0.16}
    synchrotron: {sed: power_law, nu0: 23, beta: -3, A: 1.6, l0: 80, alpha: -0.93}
