"""Colours that colour-blind readers can tell apart: the palette of Okabe and Ito."""

BLUE, ORANGE, GREEN, PINK = "#0072b2", "#e69f00", "#009e73", "#cc79a7"
SKY, YELLOW, VERMILION = "#56b4e9", "#f0e442", "#d55e00"
# Vermilion is kept for what is wrong.
SERIES = (BLUE, ORANGE, GREEN, PINK, SKY, "#555555")
FAINT = "#e3e7eb"
INK, MUTED, LINE, CARD, PAPER = "#1a1a1a", "#5c6670", "#b4bcc4", "#f1f4f7", "#ffffff"
