components:
-   name: Sim Flare
    type: SkyModel
    spectral:
        type: PowerLawSpectralModel
        parameters:
        -   name: index
            value: 2.0
            frozen: true
        -   name: amplitude
            value: 6.0e-06
            unit: keV-1 s-1 cm-2
            frozen: true
        -   name: reference
            value: 100.0
            unit: keV
    spatial:
        type: PointSpatialModel
        frame: icrs
        parameters:
        -   name: lon_0
            value: 70.0
            unit: deg
            frozen: true
        -   name: lat_0
            value: -25.0
            unit: deg
            frozen: true
    temporal:
        type: StepTemporalModel
        parameters: []
        scale: tt
        time_min:
        - 52701.25074287037
        - 52701.51740953704
        time_max:
        - 52701.516020648145
        - 52701.80490953704
        norm:
        - 11.278921511502226
        - 66.66043148760417
        spiseg_version: 1
-   name: "Sim St\xE9ady"
    type: SkyModel
    spectral:
        type: PowerLawSpectralModel
        parameters:
        -   name: index
            value: 2.0
            frozen: true
        -   name: amplitude
            value: 6.0e-06
            unit: keV-1 s-1 cm-2
            frozen: true
        -   name: reference
            value: 100.0
            unit: keV
    spatial:
        type: PointSpatialModel
        frame: icrs
        parameters:
        -   name: lon_0
            value: 73.0
            unit: deg
            frozen: true
        -   name: lat_0
            value: -23.0
            unit: deg
            frozen: true
-   name: Sim Far
    type: SkyModel
    spectral:
        type: PowerLawSpectralModel
        parameters:
        -   name: index
            value: 2.0
            frozen: true
        -   name: amplitude
            value: 6.0e-06
            unit: keV-1 s-1 cm-2
            frozen: true
        -   name: reference
            value: 100.0
            unit: keV
    spatial:
        type: PointSpatialModel
        frame: icrs
        parameters:
        -   name: lon_0
            value: 200.0
            unit: deg
            frozen: true
        -   name: lat_0
            value: 10.0
            unit: deg
            frozen: true
metadata:
    creator: Gammapy 2.1
    date: '2026-12-24T22:48:20.151723'
    origin: null
