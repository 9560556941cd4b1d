spiseg_version: 1
out: results
workers: 1
settings:
  catalog: models.yaml
  observation: dataset.fits
  energy: [[25, 50], [50, 100]]
  residual_map: false
fields:
  - name: All
    shared_bins: true
  - name: Steady, no detector 3
    detectors: 0-2, 4-18
    binning: {Sim Flare: constant}
    source: [Sim Flare]
    energy: [[25, 100]]
