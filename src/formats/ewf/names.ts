const LAST_NUMBERED = 99;
const LETTERS = 26;
const PER_INITIAL = LETTERS * LETTERS;
const A = 'A'.charCodeAt(0);

/** The name up to the letter that counts on, and that letter: the `E` of E01, the `x` of Ex01. */
const FIRST_NAME = /^(.*\.e?)([a-z])01$/is;
const ANY_NAME = /^(.*\.e?)([a-z])(\d\d|[a-z]{2})$/is;

const stepped = (letter: string, steps: number): string =>
  String.fromCharCode(letter.charCodeAt(0) + steps);

/** E01 to E99, then EAA to EZZ, FAA and so on. Undefined past ZZZ, or if `firstName` is not one. */
export function segmentName(firstName: string, number: number): string | undefined {
  const [, stem, initial] = FIRST_NAME.exec(firstName) ?? [];
  if (stem === undefined || initial === undefined) return undefined;
  if (number <= LAST_NUMBERED) return `${stem}${initial}${String(number).padStart(2, '0')}`;
  const index = number - LAST_NUMBERED - 1;
  const steps = Math.floor(index / PER_INITIAL);
  if (initial.toUpperCase().charCodeAt(0) + steps >= A + LETTERS) return undefined;
  // The letters have the case of the extension's first one.
  const a = /\.[A-Z][^.]*$/.test(firstName) ? 'A' : 'a';
  const letters = [Math.floor(index / LETTERS), index].map((count) => stepped(a, count % LETTERS));
  return `${stem}${stepped(initial, steps)}${letters.join('')}`;
}

/** The first segment's name, from that of a later one and the number in its header. */
export function firstNameFor(name: string, number: number): string | undefined {
  const [, stem, initial, rest = ''] = ANY_NAME.exec(name) ?? [];
  if (initial === undefined || number <= 1 || rest === '01') return undefined;
  const index = /\d/.test(rest) ? 0 : number - LAST_NUMBERED - 1;
  const first = `${stem}${stepped(initial, -Math.floor(index / PER_INITIAL))}01`;
  return index >= 0 && FIRST_NAME.test(first) ? first : undefined;
}

export function follows(firstName: string, name: string): boolean {
  const stem = FIRST_NAME.exec(firstName)?.[1];
  return stem !== undefined && ANY_NAME.exec(name)?.[1] === stem;
}
