# A survey for `spiseg survey`. Paths start from the folder of this file.
spiseg_version: 1
out: survey            # the folder of the results
# workers: 4           # local processes; the default is one for each core
# ray: 127.0.0.1:6379  # or a running Ray cluster, whose nodes all see the same files

# Each field needs a name and its data, and may set any key of `settings` for itself.
fields:
  - name: Crab
    observation: crab/og_spi.fits
  # - name: Galactic centre
  #   observation: [rev0052, rev0053]
  #   effort: 2

# The settings of all fields: the flags of `spiseg run`, with _ for -.
# A flag that may be repeated takes a list, and NAME=VALUE may be written {NAME: VALUE}.
settings:
  catalog: spi_cat_0043.fits
  energy: [[25, 50], [50, 100]]  # keV; each band of each field is one task

  ## Data and sources
  ## Fit one more source, in degrees.
  # add_source: {}
  ## Leave a source of the catalogue out of the fit.
  # drop_source: []
  ## The channels' edges in keV, for data that lack them.
  # channel_edges: null
  ## OSA's calibration tree, PySPI's HDF5 file, or the built-in 'shadow'.
  # response: "shadow"

  ## Selection
  ## The start, as an MJD or an ISO date (TT).
  # time_min: null
  ## The end, as an MJD or an ISO date (TT).
  # time_max: null
  ## Revolutions to keep, as in 43-45,102.
  # revolutions: null
  ## Pointings to keep, or a file of them.
  # include: null
  ## Pointings to drop, or a file of them.
  # exclude: null
  ## Detectors to keep, as in 0-4,6-18.
  # detectors: null
  ## Where the axis must point: 'icrs;circle(83.6,22,15)', or a region file.
  # region: null
  ## Keep the pointings within the radius of a source.
  # around: null
  ## The radius around that source.
  # radius: 15.0
  ## Fractions of each orbit to cut, as in 0.1 0.15.
  # orbit_margins: null
  ## Drop pointings with more than X times the usual background.
  # max_background: null

  ## Background
  ## Fit the detector pattern for each epoch, revolution or annealing; or take OSA's (osa).
  # background_pattern: "epoch"
  ## Let the level follow the GEDSAT tracer, or OSA's model.
  # background_level: null
  ## Take the pattern from these empty fields.
  # empty_field: []
  ## Their channels' edges in keV, if they lack them.
  # empty_field_edges: null

  ## Time bins (NAME is a source, or 'background')
  ## Our search, the paper's, or bins from external curves.
  # method: "joint"
  ## search (the default), constant, exposure, a duration such as 6h, intervals T1..T2,T3..T4
  ## or an .ecsv table of them, or an earlier field.fits.
  # binning: {}
  ## The chance that a steady source is split.
  # false_alarm: 0.01
  ## The price of a bin instead: a chi2, or bic, aic or hq.
  # penalty: {}
  ## The fewest exposures in a bin.
  # min_length: {}
  ## Times at which a bin must begin.
  # change_points: {}
  ## Start from the bins of an earlier field.fits.
  # start_from: null
  ## Give all bands the same bins.
  # shared_bins: false
  ## From 0, a quick look, to 10, an exhaustive polish.
  # effort: 1.0
  ## Chi2, or the flat prior's cost.
  # cost: "chi2"
  ## The flat prior's width in photons/cm2/s.
  # width: null
  ## Exposures that the greedy search looks back; 0 for all.
  # memory: 30
  ## Threads. Default: all cores, or 1 in a survey.
  # n_jobs: 1

  ## Errors
  ## Weights from the model, or from the counts.
  # statistic: "poisson"
  ## The response's relative error, or auto.
  # systematic: "auto"
  ## Refit without outlying exposures and detectors.
  # drop_outliers: false
  ## Simulations for errors that include the choice of bins.
  # bootstrap: 0
  ## The bootstrap's seed.
  # random_state: 0
  ## Add upper limits.
  # upper_limits: false
  ## Their number of sigma.
  # n_sigma_ul: 2.0

  ## Other instruments' light curves
  ## A curve, or a folder of curves matched by name or position.
  # external: null
  ## An option of 'spiseg blocks' for them, as in error_scale=2.
  # external_options: {}
  ## Their columns, as in rate=FLUX.
  # external_columns: {}
  ## What the image method does where no curve covers.
  # uncovered: "search"

  ## Output
  ## Write only this source, by name or 'RA DEC'. All are still fitted.
  # source: []
  ## Also write ecsv, csv, ogip (RATE files) or pha (a spectrum for each bin).
  # export: []
  ## Look for sources that the catalogue lacks.
  # residual_map: true
