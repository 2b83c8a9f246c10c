import types
T = types.SimpleNamespace(first_lo=1e-2, first_hi=1e8, self=1.0, h0=1.0, mu0=1.0, radius=2.0, band=100.0, vs=1, shrink=1, starve=1e6, ls=1, grow=4.0)
T.floor=1e-4; T.rfloor=1e-6
T.kunit=0.0
T.share=1e-3
T.past=0.0
T.need=1e-2; T.cut=4.0; T.rmin=1e-2; T.rmax=1e3

T.steer=0.9; T.help=2.0

T.steer=0.01; T.mu0=10

T.self=0.25; T.ez=0; T.rz=1e-3

T.dep=2/3

T.aug=1; T.ang=.2; T.om=1.0; T.sr=10.0; T.srmin=2.0

T.pin=1

T.thr=0.; T.selfn=10**6; T.woff=0

T.starve=1e9

T.ez=2
