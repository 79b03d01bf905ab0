"""The rain forest trees of Møller (2008, §3.3): a Poisson fit, then a Thomas fit."""

import spjax as sp

PAPER = {
    "Intercept": -4.989,
    "elev": 0.021,
    "grad": 5.842,
    "kappa": 8e-5,
    "sigma": 20,
    "Poisson intervals": {"elev": (0.017, 0.026), "grad": (5.340, 6.342)},
    "Thomas intervals": {"elev": (-0.018, 0.061), "grad": (0.885, 10.797)},
}


def analyse():
    bei = sp.datasets.load("bei")
    centred = {
        name: sp.Raster(image.values - image.values.mean(), x=image.x, y=image.y)
        for name, image in bei.covariates.items()
    }
    poisson = sp.fit(sp.Poisson("elev + grad"), bei.pattern, covariates=centred)
    method = sp.MinimumContrast(r_max=100, power=0.25, correction="translation")
    return poisson, sp.fit(sp.Thomas("elev + grad"), bei.pattern, method, covariates=centred)


if __name__ == "__main__":
    for fit in analyse():
        print(fit.summary(), end="\n\n")
    print("The paper has:", *(f"  {name}: {value}" for name, value in PAPER.items()), sep="\n")
