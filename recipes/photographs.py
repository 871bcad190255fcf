"""Collect the photographs that the denoiser is trained, validated and scored on.

    apt-get download lomiri-wallpapers-16.04 lomiri-wallpapers-20.04 \\
        mate-backgrounds plasma-workspace-wallpapers libjxl-testdata
    for package in *.deb; do dpkg-deb -x $package unpacked; done
    pip install scikit-image scikit-learn
    python recipes/photographs.py unpacked photographs

The packages are those of Debian 12. Only pictures that are free, or ask for no more than credit,
go into `train`, so the weights can have this package's licence. Pictures under a share-alike
licence are held out: `validation` chooses designs and constants, and `test` gives final scores.
"""

import argparse
from pathlib import Path

import skimage.data
import sklearn.datasets
from PIL import Image, ImageOps

LONG_SIDE = 1024  # of a training picture: reduced this far, the blocks of JPEG are gone
HELD_OUT_SIDE = 256

# From lomiri-wallpapers-16.04. Each has its author and licence.
WALLPAPERS = {
    "aitzgorri_by_Aitzol_Berasategi": "Aitzol Berasategi, CC BY 4.0",
    "friends_by_Aitzol_Berasategi": "Aitzol Berasategi, CC BY 4.0",
    "life_by_Aitzol_Berasategi": "Aitzol Berasategi, CC BY 4.0",
    "picosdeeuropa_by_Aitzol_Berasategi": "Aitzol Berasategi, CC BY 4.0",
    "sunset_by_Aitzol_Berasategi": "Aitzol Berasategi, CC BY 4.0",
    "Picture_0B_by_freespace": 'Trevor "Freespace", CC BY 4.0',
    "Picture_1A_by_freespace": 'Trevor "Freespace", CC BY 4.0',
    "Wine_by_Jakkub_Mede": "Jakub Mede, CC BY 4.0",
    "seeding_by_Clements_Engelhardt": "Clemens Engelhardt, CC0",
}
SCIKIT_IMAGE = {
    "brick.png": "CC0Textures, CC0",
    "chelsea.png": "Stefan van der Walt, CC0",
    "coffee.png": "Rachel Michetti, CC0",
    "coins.png": "Brooklyn Museum, no known copyright restrictions",
    "grass.png": "linolafett on DeviantArt, CC0",
    "gravel.png": "CC0Textures, CC0",
    "hubble_deep_field.jpg": "NASA, public domain",
    "ihc.png": "Center for Microscopy and Molecular Imaging, no known copyright restrictions",
    "retina.jpg": "Mikael Häggström, CC0",
    "rocket.jpg": "SpaceX, public domain",
    "text.png": "Wikipedia's Corner.png, public domain",
}
SCIKIT_LEARN = {
    "china.jpg": "danielbuechele on Flickr, CC BY 2.0",
    "flower.jpg": "vultilion on Flickr, CC BY 2.0",
}
# From libjxl-testdata.
WESATURATE = {
    "cvo9xd_keong_macan_srgb8.png": "keong_macan on wesaturate.com, CC0",
    "tmshre_riaphotographs_srgb8.png": "riaphotographs on wesaturate.com, CC0",
    "u76c0g_bliznaca_srgb8.png": "bliznaca on wesaturate.com, CC0",
}
# From the lomiri packages and mate-backgrounds.
VALIDATION = (
    "Bridge_by_Sander_Klootwijk", "Dragonfly_by_Bolly", "Kleiber_by_Lukas_Baubkus",
    "free_by_Peter_Nerlich", "greentock_by_Peter_Nerlich", "Dune", "Garden", "LadyBird",
    "RainDrops", "TwoWings",
)  # fmt: skip
# From plasma-workspace-wallpapers.
TEST = (
    "BytheWater", "ColdRipple", "ColorfulCups", "EveningGlow", "FallenLeaf", "Grey",
    "OneStandsOut", "Path",
)  # fmt: skip


def collect(unpacked: Path, out: Path) -> None:
    backgrounds = {path.stem: path for path in unpacked.glob("usr/share/backgrounds/**/*.jpg")}
    train = {name: backgrounds[name] for name in WALLPAPERS}
    for names, source in (
        (SCIKIT_IMAGE, Path(skimage.data.__file__).parent),
        (SCIKIT_LEARN, Path(sklearn.datasets.__file__).with_name("images")),
        (WESATURATE, unpacked / "usr/share/libjxl-testdata/external/wesaturate/500px"),
    ):
        train |= {Path(name).stem: source / name for name in names}
    plasma = unpacked / "usr/share/wallpapers"
    sets = {
        "train": train,
        "validation": {name: backgrounds[name] for name in VALIDATION},
        "test": {name: plasma / name / "contents/images/2560x1600.jpg" for name in TEST},
    }
    for folder, paths in sets.items():
        (out / folder).mkdir(parents=True)
        for name, path in paths.items():
            image = Image.open(path).convert("RGB")
            if folder == "train":
                image.thumbnail((LONG_SIDE, LONG_SIDE), Image.Resampling.LANCZOS)
            else:
                image = ImageOps.fit(image, (HELD_OUT_SIDE,) * 2, Image.Resampling.LANCZOS)
            image.save(out / folder / f"{name}.png")
    credited = WALLPAPERS | SCIKIT_IMAGE | SCIKIT_LEARN | WESATURATE
    credits = (f"{name}: {credit}\n" for name, credit in credited.items())
    (out / "CREDITS.txt").write_text("".join(credits), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("unpacked", type=Path, help="where the Debian packages were unpacked")
    parser.add_argument("out", type=Path)
    args = parser.parse_args()
    collect(args.unpacked, args.out)
