"""The ways in which people, Windows and spreadsheets save a file. Each takes text to bytes."""

import re


def decimal_commas(text):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text)


ANY_TEXT = {
    "clean": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-16 without a mark, under a Cyrillic title": lambda t: f"Полёт\n{t}".encode("utf-16-le"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "upper case": lambda text: text.upper().encode(),
    "title": lambda text: f"Flight 12, über the lab\n{text}".encode("cp1252"),
    "empty rows": lambda text: text.replace("\n", "\n\n").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}
CSV_TEXT = {
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "decimal commas": lambda text: decimal_commas(text.replace(",", ";")).encode(),
    "quoted decimal commas": lambda t: decimal_commas(re.sub(r"[^,\n]+", r'"\g<0>"', t)).encode(),
    "empty cells": lambda text: text.replace("\n", ",,\n,,,\n").encode(),
    "no header": lambda text: text.partition("\n")[2].encode(),
    "reversed columns": lambda t: "".join(
        ",".join(line.split(",")[::-1]) + "\n" for line in t.splitlines()
    ).encode(),
}
YAML_TEXT = {
    "%YAML:1.0": lambda text: f"%YAML:1.0\n{text}".encode(),
    "%YAML:1.0 and ---": lambda text: f"%YAML:1.0\n---\n{text}".encode(),
    "tab indents": lambda text: text.replace("  ", "\t").encode(),
    "semicolon lists": lambda text: decimal_commas(text.replace(", ", "; ")).encode(),
}
