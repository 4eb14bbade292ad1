"""How good the lensing formulas themselves are, which no comparison with CAMB or CLASS can tell.

python benchmarks/approximation.py          the cost of stopping at second order in A2
python benchmarks/approximation.py SKIES    also that many lensed maps, at 10 s of CPU each

The maps need `pip install lenspyx==2.0.52 ducc0==0.39.1`; that lenspyx fails with a newer ducc0.
"""

import sys

import numpy as np
from scipy import special

import cobaya_delens as cd
from cobaya_delens.base.units import dl_factor

NAMES = ("tt", "ee", "te", "bb")
MAP_LMAX, DELENSED_LMAX = 1536, 1200
EDGES = np.array([30, *range(100, 1000, 100)])


def beyond_second_order(unlensed, ell):
    """What all orders in A2 add to the flat sky's lensed spectra, at the multipoles ``ell``.

    With z = l^2 A2/2, a spin-s correlation function is the sum over all n of I_n(z) J_{s+2n}. The
    second order keeps 1 + z^2/4, z/2 and z^2/8 of I_0, I_1 and I_2.
    """
    # The rest is of third order in A2, and so lives at small angles and is smooth in l.
    largest, stride, orders = np.pi / 24, 4, 7
    nodes, weights = special.roots_legendre(480)
    angles = largest * (1 + nodes) / 2
    weights = (
        weights
        * angles
        * largest
        / 2
        * np.sin(np.pi / 2 * np.minimum(2 - 2 * angles / largest, 1)) ** 2
    )
    every = np.arange(len(unlensed["pp"]), dtype=float)
    power, phases = every**3 * unlensed["pp"] / (2 * np.pi), np.outer(every, angles)
    sigma2, a2 = power @ (1 - special.j0(phases)), power @ special.jv(2, phases)
    inner = every[stride::stride, None]
    bessel = [special.jv(2 * n, inner * angles) for n in range(orders + 3)]
    z = inner**2 * a2 / 2
    kept = {0: 1 + z**2 / 4, 1: z / 2, 2: z**2 / 8}
    rest = [special.iv(n, z) - kept.get(n, 0) for n in range(orders + 1)]
    damping = stride * inner * np.exp(-(inner**2) * sigma2 / 2)

    def added(name, half_spin):
        terms = sum(rest[abs(n)] * bessel[abs(half_spin + n)] for n in range(-orders, orders + 1))
        change = unlensed[name][stride::stride] @ (damping * terms)
        return special.jv(2 * half_spin, np.outer(ell, angles)) @ (weights * change)

    plus, minus = added("ee", 0), added("ee", 2)
    polarised = {"ee": (plus + minus) / 2, "bb": (plus - minus) / 2}
    return {"tt": added("tt", 0), "te": added("te", 1), **polarised}


def scale_of(spectra, name):
    return np.sqrt(spectra[name[0] * 2] * spectra[name[1] * 2])


def second_order(sky):
    ell = np.arange(30, 6001, 10)
    added = beyond_second_order(sky.unlensed, ell)
    print("All orders in A2 less the second, over the lensed spectrum (flat sky)")
    for lmax in (2000, 6000):
        errors = {n: np.abs(added[n] / scale_of(sky.lensed, n)[ell])[ell <= lmax] for n in NAMES}
        cells = (f"{n.upper()} {e.max():.1e} at {ell[e.argmax()]}" for n, e in errors.items())
        print(f"  l <= {lmax}:", ", ".join(cells), flush=True)


def one_sky(model):
    """The spectra of one Gaussian sky, before and after lenspyx lenses its maps."""
    import lenspyx
    from lenspyx.utils_hp import alm2cl, almxfl, synalm

    def field(amplitude, draw=None):
        draw = synalm(np.ones(MAP_LMAX + 1), MAP_LMAX, MAP_LMAX) if draw is None else draw
        return almxfl(draw, amplitude, MAP_LMAX, False)

    def spectra(t, e, b, lmax):
        pairs = {"tt": (t, t), "ee": (e, e), "te": (t, e), "bb": (b, b)}
        return {name: alm2cl(*pair, lmax, lmax, DELENSED_LMAX) for name, pair in pairs.items()}

    ell, shared = np.arange(MAP_LMAX + 1), field(np.ones(MAP_LMAX + 1))
    along_t = model["te"] / np.sqrt(np.where(ell < 2, 1, model["tt"]))
    t = field(np.sqrt(model["tt"]), shared)
    e = field(along_t, shared) + field(np.sqrt(model["ee"] - along_t**2))
    deflection = field(np.sqrt(ell * (ell + 1) * model["pp"]))
    # Lensing carries power far above MAP_LMAX, and a coarser grid would alias it into BB.
    geometry = ("gl", {"lmax": 3 * MAP_LMAX // 2})
    maps = lenspyx.alm2lenmap([t, e], deflection, geometry=geometry, nthreads=1)
    grid, size = lenspyx.get_geom(geometry), (DELENSED_LMAX, DELENSED_LMAX, 1)
    lensed_t = grid.adjoint_synthesis(maps[0], 0, *size)[0]
    lensed_e, lensed_b = grid.adjoint_synthesis(np.array(maps[1:]), 2, *size)
    return spectra(t, e, 0 * e, MAP_LMAX), spectra(lensed_t, lensed_e, lensed_b, DELENSED_LMAX)


def band_means(values):
    dl = (values * dl_factor(np.arange(len(values))))[: EDGES[-1]]
    return np.add.reduceat(dl, EDGES[:-1]) / np.diff(EDGES)


def lensed_maps(sky, count):
    model = {name: sky.unlensed[name][: MAP_LMAX + 1] for name in (*NAMES, "pp")}
    kernel = cd.LensingKernel(model["pp"], DELENSED_LMAX)
    expected = cd.lens(model, model["pp"], lmax=DELENSED_LMAX)
    differences, scatter = [], []
    for _ in range(count):
        own, lensed = one_sky(model)
        delensed = kernel.delens(lensed, tail=model)
        differences.append([band_means(delensed[name] - own[name]) for name in NAMES])
        scatter.append([(s["tt"] - own["tt"])[950:1051] for s in (lensed, delensed)])
    relative = np.array(differences) / [band_means(scale_of(expected, name)) for name in NAMES]
    mean, error = relative.mean(axis=0), relative.std(axis=0, ddof=1) / np.sqrt(count)
    print(f"Mean delensed less the skies' own unlensed spectra: {count} skies, l = 30-900")
    for name, means, errors in zip(NAMES, mean, error, strict=True):
        worst = np.abs(means).argmax()
        print(
            f"  {name.upper()}: at most {abs(means[worst]):.1e} +- {errors[worst]:.1e}; "
            f"chi2 {np.sum((means / errors) ** 2):.1f} for {len(means)} bands"
        )
    before, after = np.sqrt(np.var(scatter / model["tt"][950:1051], axis=0, ddof=1).mean(axis=1))
    print("The scatter of one sky's TT about its own unlensed one, at each l near 1000:")
    print(f"  {before:.1%} before delensing, {after:.1%} after")


if __name__ == "__main__":
    planck = cd.camb_sky("planck2018", 6000)
    second_order(planck)
    for skies in sys.argv[1:2]:
        lensed_maps(planck, int(skies))
