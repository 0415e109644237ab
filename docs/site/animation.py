"""Save the first periods of the paper's fit as a GIF."""

import io
import sys

from PIL import Image

import m2mlib as m2m

FRAMES, WIDTH, COLOURS = 64, 720, 48
FRAME_MILLISECONDS, PAUSE_MILLISECONDS = 110, 1500
WHITE, NEARLY_WHITE = 255, 245

playback = m2m.explore.playback(m2m.datasets.paper_mock(), model=m2m.datasets.paper_model())
pictures = []
for frame in range(FRAMES):
    playback.update(frame=frame)
    picture = Image.open(io.BytesIO(playback.png)).convert("RGB")
    picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    pictures.append(picture)

# One palette for all, so that a frame stores only what has changed.
palette = pictures[FRAMES // 2].quantize(COLOURS, Image.Quantize.FASTOCTREE)
# The background would otherwise take the tint of its nearest colours.
palette.putpalette([WHITE if level > NEARLY_WHITE else level for level in palette.getpalette()])
first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in pictures)
durations = [PAUSE_MILLISECONDS, *[FRAME_MILLISECONDS] * (FRAMES - 2), PAUSE_MILLISECONDS]
first.save(sys.argv[1], save_all=True, append_images=rest, duration=durations, loop=0)
