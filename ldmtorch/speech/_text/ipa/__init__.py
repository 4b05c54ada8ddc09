"""Text in any language to IPA labels, through espeak-ng, a lexicon or its own letters."""
