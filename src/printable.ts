/**
 * Escapes control and direction characters, so that text from an image cannot steer a terminal,
 * and the bytes of a file name that are not UTF-8.
 */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Cs}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu,
    (character) => {
      const hex = character
        .charCodeAt(0)
        .toString(16)
        .replace(/^dc(?=[89a-f].)/, '');
      return hex.length > 2 ? `\\u${hex.padStart(4, '0')}` : `\\x${hex.padStart(2, '0')}`;
    },
  );
}

/** Quotes a word so that a message's command can be pasted into a shell. */
export function shellQuote(word: string): string {
  if (printable(word) !== word) return `$'${printable(word.replace(/['\\]/g, '\\$&'))}'`;
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}
