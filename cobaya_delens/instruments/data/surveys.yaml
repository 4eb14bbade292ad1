# The surveys that can be called by name. Frequencies are in GHz, beams are the FWHM in arcmin, and
# depths are in μK arcmin. The entries describe temperature, and polarisation has what differs for
# E and B. Where only one depth is given, polarisation's is √2 times temperature's.

so_lat:
  source: >-
    The Simons Observatory's large telescope, baseline (arXiv:1808.07445). The knees stand for the
    atmosphere of its noise calculator v3.1.2, at an elevation of 50°.
  fsky: 0.4
  nu: [27, 39, 93, 145, 225, 280]
  beam: [7.4, 5.1, 2.2, 1.4, 1.0, 0.9]
  depth: [71, 36, 8.0, 10, 22, 54]
  l_knee: [319, 316, 1495, 2725, 5080, 5107]
  alpha_knee: -3.5
  correlated_pairs: [[0, 1], [2, 3], [4, 5]]
  pair_correlation: 0.9
  polarisation: {l_knee: 700, alpha_knee: -1.4}

so_lat_goal:
  base: so_lat
  source: The same telescope with its goal noise, from the same sources.
  depth: [52, 27, 5.8, 6.3, 15, 37]
  l_knee: [382, 372, 1801, 3559, 6405, 6290]

so_sat:
  source: >-
    The Simons Observatory's small telescopes, baseline, with pessimistic 1/f noise
    (arXiv:1808.07445, and its noise calculator v3.1.2).
  fsky: 0.1
  temperature: False
  nu: [27, 39, 93, 145, 225, 280]
  beam: [91, 63, 30, 17, 11, 9]
  depth: [35, 21, 2.6, 3.3, 6.3, 16]
  l_knee: [30, 30, 50, 50, 70, 100]
  alpha_knee: [-2.4, -2.4, -2.5, -3, -3, -3]

so_sat_optimistic:
  base: so_sat
  source: The same telescopes with optimistic 1/f noise, from the same sources.
  l_knee: [15, 15, 25, 25, 35, 40]

litebird:
  source: LiteBIRD's three telescopes (arXiv:2202.02773), as in litebird_sim's instrument model vPTEP.
  nu: [40, 50, 60, 68, 68, 78, 78, 89, 89, 100, 119,
       140, 100, 119, 140, 166, 195, 195, 235, 280, 337, 402]
  beam: [70.5, 58.5, 51.1, 41.6, 47.1, 36.9, 43.8, 33, 41.5, 30.2, 26.3,
         23.7, 37.8, 33.6, 30.8, 28.9, 28, 28.6, 24.7, 22.5, 20.9, 17.9]
  polarisation:
    depth: [37.42, 33.46, 21.31, 19.91, 31.77, 15.55, 19.13, 12.29, 28.78, 10.34, 7.69,
            7.25, 8.48, 5.7, 6.38, 5.57, 7.05, 10.5, 10.79, 13.8, 21.95, 47.45]

spt3g:
  source: SPT-3G's design, as in the forecasting code DRAFT (github.com/sriniraghunathan/DRAFT).
  nu: [90, 150, 220]
  beam: [1.7, 1.2, 1.0]
  depth: [3.0, 2.2, 8.8]
  l_knee: [1200, 2200, 2300]
  alpha_knee: [-3, -4, -4]
  correlated_pairs: [[1, 2]]
  pair_correlation: 1
  polarisation: {l_knee: 300, alpha_knee: -1}

cmb_s4_wide:
  source: The design of CMB-S4's wide survey, as in DRAFT before its revision of May 2023.
  nu: [27, 39, 93, 145, 225, 278]
  beam: [7.4, 5.1, 2.2, 1.4, 1.0, 0.9]
  depth: [21.34, 11.67, 1.89, 2.09, 6.90, 16.88]
  l_knee: [415, 391, 1932, 3917, 6740, 6792]
  alpha_knee: -3.5
  correlated_pairs: [[0, 1], [2, 3], [4, 5]]
  pair_correlation: 0.9
  polarisation: {l_knee: 700, alpha_knee: -1.4}
