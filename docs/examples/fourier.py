import matplotlib.pyplot as plt
import numpy as np
import pylops
from matplotlib import cbook

import fastgamp as fg

with cbook.get_sample_data("s1045.ima.gz") as file:  # an MRI slice that ships with Matplotlib
    image = np.frombuffer(file.read(), ">u2").reshape(128, 2, 128, 2).mean((1, 3))
image /= image.max()

# Measure 30% of the frequencies, the low ones more often.
rng, n = np.random.default_rng(0), image.size
chance = (0.02 + np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2)).ravel()) ** -2
kept = rng.choice(n, int(0.3 * n), replace=False, p=chance / chance.sum())
fourier = pylops.signalprocessing.FFT2D(image.shape, norm="ortho", dtype=complex)
scanner = pylops.Restriction(n, kept, dtype=complex) @ fourier
y = fg.channels.Gaussian(1e-5).sample(scanner @ image.ravel(), rng)

# x holds the image's wavelet coefficients. No matrix is ever formed.
wavelets = pylops.signalprocessing.DWT2D(image.shape, wavelet="db4", level=3, dtype=complex)
model = fg.priors.Laplace(0.004), fg.channels.Gaussian(2)
result = fg.solve(scanner @ wavelets.H, y, *model, mode="max-sum", tol=1e-3)

pictures = {
    "original": image.ravel(),
    "inverse transform": scanner.rmatvec(y),
    "fastgamp": wavelets.rmatvec(result.x),
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, (name, picture) in zip(axes, pictures.items(), strict=True):
    error = np.linalg.norm(picture.real - image.ravel()) / np.linalg.norm(image)
    ax.imshow(picture.real.reshape(image.shape), cmap="gray", vmin=0, vmax=1)
    ax.set(title=f"{name}, {error:.1%} error" if error else name, xticks=[], yticks=[])
figure.savefig("fourier.png", dpi=90)
