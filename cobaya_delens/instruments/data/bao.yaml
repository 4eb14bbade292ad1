# Mock BAO surveys. Each row has a redshift, and the fractional error of D_V/r_d, or those of
# D_M/r_d and D_H/r_d with their correlation.

desi_dr2:
  source: The errors of DESI's second data release (arXiv:2503.14738).
  rows:
    - {z: 0.295, DV: 0.00958}
    - {z: 0.51, DM: 0.01239, DH: 0.01962, correlation: -0.452}
    - {z: 0.706, DM: 0.01037, DH: 0.01716, correlation: -0.395}
    - {z: 0.934, DM: 0.0075, DH: 0.0114, correlation: -0.347}
    - {z: 1.321, DM: 0.01176, DH: 0.01584, correlation: -0.398}
    - {z: 1.484, DM: 0.02502, DH: 0.04042, correlation: -0.494}
    - {z: 2.33, DM: 0.01364, DH: 0.01171, correlation: -0.431}

desi_2016:
  source: >-
    DESI's forecast for five years (arXiv:1611.00036, tables 2.3 and 2.5). The correlation of
    −0.4 is a typical value, and is not in those tables.
  rows:
    - {z: 0.05, DM: 0.0612, DH: 0.121, correlation: -0.4}
    - {z: 0.15, DM: 0.0235, DH: 0.0466, correlation: -0.4}
    - {z: 0.25, DM: 0.0151, DH: 0.0297, correlation: -0.4}
    - {z: 0.35, DM: 0.0132, DH: 0.0244, correlation: -0.4}
    - {z: 0.45, DM: 0.0239, DH: 0.0369, correlation: -0.4}
    - {z: 0.65, DM: 0.0082, DH: 0.015, correlation: -0.4}
    - {z: 0.75, DM: 0.0069, DH: 0.0127, correlation: -0.4}
    - {z: 0.85, DM: 0.0069, DH: 0.0122, correlation: -0.4}
    - {z: 0.95, DM: 0.0073, DH: 0.0122, correlation: -0.4}
    - {z: 1.05, DM: 0.0089, DH: 0.0137, correlation: -0.4}
    - {z: 1.15, DM: 0.0094, DH: 0.0139, correlation: -0.4}
    - {z: 1.25, DM: 0.0096, DH: 0.0139, correlation: -0.4}
    - {z: 1.35, DM: 0.015, DH: 0.0202, correlation: -0.4}
    - {z: 1.45, DM: 0.0159, DH: 0.0213, correlation: -0.4}
    - {z: 1.55, DM: 0.019, DH: 0.0252, correlation: -0.4}
    - {z: 1.65, DM: 0.0288, DH: 0.038, correlation: -0.4}
    - {z: 1.75, DM: 0.0464, DH: 0.063, correlation: -0.4}
    - {z: 1.85, DM: 0.0471, DH: 0.0639, correlation: -0.4}
