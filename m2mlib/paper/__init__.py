"""The method of Bovy, Kawata & Hunt (2018, arXiv:1704.03884), to be read beside the paper.

Particles i orbit in a potential, and carry weights w_i. The weights, the observer's position and
the potential all climb the gradient of one objective, F = S - χ²/2 (equation 10), where S is a
prior on the weights. The paper calls that gradient the force of change.

Read the files in this order. The first five are compiled by numba.

| File | Paper | What it has |
| --- | --- | --- |
| `step.py` | §3, §5, §6 | The main loop. Start here: the next three files are its parts. |
| `force_of_change.py` | eqs 13-17, 19-20, 22-23, 31-32, A1-A4 | The prediction, χ², its gradients |
| `weights.py` | eqs 18, 21, 24; §8.4 | The update of the weights, with their priors |
| `parameters.py` | eqs 30, 35 | The updates of the observer and of the potential |
| `simplex.py` | appendix B | Weights with a fixed sum |
| `gibbs.py` | Algorithms 1-3, eqs 36-38 | The sampler |

The other files hold what the paper leaves to its reader, and can be left unread.

| File | What it has |
| --- | --- |
| `orbits.py` | `ParticleState`, which moves particles and changes the potential adiabatically |
| `optimiser.py` | `Optimiser`, which builds the loop's arrays, runs it, and detects divergence |
| `fit.py` | A whole fit: the choice of the rates, and of when to stop |

Nothing here knows the geometry. For the paper's disc, the orbits (equations 2 and 3) are in
`disc/motion.py`, and the sums over the particles are in `disc/deposit.py`.
"""
