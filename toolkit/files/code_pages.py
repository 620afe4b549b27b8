"""Which Windows code page a file is in, judged by whether its words are spelt as in a language.

An export holds a few short names among many numbers. That is too little for detectors that count
letter frequencies, but enough to see that "Pielêgniarka" and "Wiœniewski" are nobody's spelling.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

from toolkit.errors import ModelError

# A reading in which fewer of the words look right is no reading.
_LEAST_SHARE = 0.5
_MOST_WORDS = 500
# All Korean is valid Chinese, and three in five Chinese characters are valid Korean.
_TELLING_CHARACTERS = 8
_BETWEEN_WORDS = "\u00a0\u00ad\u3000’´–—·，、。：・（）／－"
_AROUND_WORDS = "‘“”„«»…•€°²µ±×®©½"
_WORD = re.compile(f"[^\\x00-@\\[-`{{-\\x7f{_BETWEEN_WORDS}]+")
_VOWELS = "aeiouyáéíóú"


@dataclass(frozen=True)
class _Alphabet:
    """A language's letters beyond ASCII, and a pattern that its words do not have."""

    code_page: str
    letters: str
    never: str = "$^"

    def spells(self, word: str) -> bool:
        small = word.replace("İ", "ı").lower()
        has_one_case = word.isupper() or not any(c.isupper() for c in word[1:] if not c.isascii())
        is_made_of_them = all(c.isascii() or c in self.letters for c in small)
        return has_one_case and is_made_of_them and not re.search(self.never, small)


@dataclass(frozen=True)
class _Script:
    """Two bytes to a character: the everyday ones have their first byte in a known range."""

    code_page: str
    everyday: range

    def spells(self, word: str) -> bool:
        firsts = [c.encode(self.code_page) for c in word if not c.isascii()]
        everyday = sum(code[0] in self.everyday and self._is_standard(code) for code in firsts)
        return everyday > len(word) / 2

    def _is_standard(self, code: bytes) -> bool:
        """GBK and cp949 put their rare characters at the low second bytes."""
        return len(code) == 2 and (code[1] > 0xA0 or self.code_page in ("cp932", "cp950"))


_THREE_ACCENTS = "[^a-z]{3}"
# Of readings that look equally right, the earlier is taken.
_LANGUAGES = (
    _Alphabet(
        "cp1252", "àâçéèêëîïôœùûü", f"ê[^cflmnpqstv]|è[{_VOWELS}k]|^è[^v]|œ(?![iu])"
    ),  # French
    _Alphabet("cp1252", "äöüßáéèëíïóú", f"è[{_VOWELS}k]|^è"),  # German, Dutch
    _Alphabet("cp1252", "áéíóúüñªº", f"ñ(?![{_VOWELS}])|[ªº]."),  # Spanish
    _Alphabet("cp1252", "áâãàçéêíóôõú", "õ(?!e)|ê[^mnsx]|ã[^eos]"),  # Portuguese
    _Alphabet("cp1252", "àèéìòù", "[àèìòù]."),  # Italian
    _Alphabet("cp1252", "åäöæøé", f"[aeiou]æ$|{_THREE_ACCENTS}"),  # Nordic
    _Alphabet("cp1252", "£¥§", ".."),  # a sign on its own
    _Alphabet("cp1254", "çğıöşüâî"),  # Turkish
    _Alphabet("cp1250", "ąćęłńóśźż"),  # Polish
    _Alphabet("cp1250", "áäčďéěíĺľňóôŕřšťúůýž"),  # Czech, Slovak
    _Alphabet("cp1250", "áéíóöőúüű"),  # Hungarian
    _Alphabet("cp1250", "čćđšž"),  # Croatian, Slovene
    _Alphabet("cp1250", "ăâîşţ", _THREE_ACCENTS),  # Romanian
    _Alphabet("cp1257", "ąčęėįšųūž", _THREE_ACCENTS),  # Lithuanian
    _Alphabet("cp1257", "āčēģīķļņšūž", _THREE_ACCENTS),  # Latvian
    _Alphabet("cp1257", "äöõüšž"),  # Estonian
    _Alphabet("cp1252", "áðéíóúýþæö", _THREE_ACCENTS),  # Icelandic
    _Alphabet("cp1253", "αβγδεζηθικλμνξοπρσςτυφχψωάέήίόύώϊϋ", "[a-z]|ς.|^[^άέήίόύώ]{4,}$"),
    _Alphabet("cp1251", "абвгдеёжзийклмнопрстуфхцчшщъыьэюяіїєґ", "[a-z]|^[ъыь]"),
    _Script("cp932", range(0x81, 0x99)),  # Japanese
    _Script("cp949", range(0xB0, 0xC9)),  # Korean
    _Script("gbk", range(0xB0, 0xD8)),  # Chinese, simplified
    _Script("cp950", range(0xA4, 0xC7)),  # and traditional
)


def guess_code_page(sample: bytes) -> tuple[str, str]:
    """The likeliest code page of lines that are not UTF-8, and a sentence that shows its effect."""
    pages = dict.fromkeys(language.code_page for language in _LANGUAGES)
    readings = {page: words for page in pages if (words := _words(sample, page)) is not None}
    scores = {x: _score(x, readings[x.code_page]) for x in _LANGUAGES if x.code_page in readings}
    highest = max(scores.values(), default=(0, 0))
    if highest[0] < _LEAST_SHARE:
        raise ModelError("it is not UTF-8, and its encoding is unclear: name it with --encoding")
    best, *tied = (language for language, score in scores.items() if score == highest)
    page, words = best.code_page, readings[best.code_page]
    others = ((x.code_page, w) for x in tied for w in readings[x.code_page] if w not in words)
    if not (rival := next(others, None)):
        note = f"The file is not UTF-8, and was read as {page}."
        return page, f"{note} If names look wrong, give --encoding."
    ours = next((word for word in words if word not in readings[rival[0]]), "")
    if isinstance(best, _Script) and len(set("".join(words))) < _TELLING_CHARACTERS:
        raise ModelError(
            f"it is not UTF-8, and may be {page} ({ours!r}) or {rival[0]} ({rival[1]!r}): name it "
            "with --encoding"
        )
    return page, (
        f"The file is not UTF-8, and was read as {page}. If {ours!r} should be {rival[1]!r}, give "
        f"--encoding {rival[0]}."
    )


def _words(sample: bytes, code_page: str) -> list[str] | None:
    try:
        words = [word.strip(_AROUND_WORDS) for word in _WORD.findall(sample.decode(code_page))]
    except UnicodeDecodeError:
        return None
    return list(dict.fromkeys(word for word in words if not word.isascii()))[:_MOST_WORDS]


def _score(language: _Alphabet | _Script, words: list[str]) -> tuple[float, float]:
    """The share of the words that fit some language of its code page, and that fit `language`."""
    if not words:  # only punctuation
        return 1.0, 1.0
    kin = [other for other in _LANGUAGES if other.code_page == language.code_page]
    fitting = sum(any(other.spells(word) for other in kin) for word in words)
    return fitting / len(words), sum(map(language.spells, words)) / len(words)
