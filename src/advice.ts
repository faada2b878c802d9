import { printable, shellQuote } from './printable.js';

// Low layers give a cause and name remedies. Only a command or the library knows which options it
// really has, and how it spells them, so each words the text for itself. All of this is JSON.

/** An option, by its name in the library, or a command, as a sentence mentions it. */
export type Mention =
  | { readonly kind: 'add' | 'given'; readonly option: string; readonly value?: string }
  | { readonly kind: 'command'; readonly command: string };

export type Sentence = string | readonly (string | Mention)[];
export type Remedy = Sentence | false | undefined;

export interface Advice {
  readonly cause: Sentence;
  /** Whole sentences. One is left out unless all that it mentions is on offer. */
  readonly remedies: readonly Sentence[];
}

/** Who is speaking to the user. */
export interface Face {
  /** Undefined for the library. */
  readonly command: string | undefined;
  readonly offers: readonly string[];
  readonly given: readonly string[];
}

/** Builds a sentence with mentions: say`To write elsewhere, use ${add('overlay')}.` */
export function say(
  texts: TemplateStringsArray,
  ...values: (Sentence | Mention | number)[]
): Sentence {
  return texts.flatMap((text, index) => {
    const value = values[index] ?? [];
    return [text, typeof value === 'number' ? String(value) : value].flat();
  });
}

/** An option that the user could add. Without a value, it is no remedy if they have given it. */
export const add = (option: string, value?: string): Mention => ({ kind: 'add', option, value });
/** An option that the user has given. */
export const given = (option: string, value?: string): Mention => ({
  kind: 'given',
  option,
  value,
});
/** A command, which is no remedy for itself. */
export const another = (command: string): Mention => ({ kind: 'command', command });

export function advice(cause: Sentence, ...remedies: Remedy[]): Advice {
  return { cause, remedies: remedies.filter((remedy) => remedy !== false && remedy !== undefined) };
}

/** Remedies that many errors share. */
export const USE_OVERLAY = say`To write elsewhere, use ${add('overlay')}.`;
export const USE_READ_ONLY = say`To only read it, use ${add('readOnly')}.`;
export const USE_SALVAGE = say`To go on past the damage, and get a list of the ranges in doubt, add ${add('salvage')}.`;
export const USE_FORMAT_RAW = say`If it is a plain disk, use ${add('format', 'raw')}.`;
export const USE_BACKING = say`Give the right file with ${add('backing')}.`;
export const IGNORE_MACHINE_STATE = say`If it is off, or its saved state will be discarded, add ${add('ignoreMachineState')}.`;
export const ALLOW_PARENT_WRITE = say`To write it anyway, add ${add('allowParentWrite')}.`;

const VALUE_NAMES: Record<string, string> = {
  overlay: 'FILE',
  backing: 'FILE',
  keyFiles: 'FILE',
  with: 'IMAGE',
  format: 'F',
  disk: 'NAME',
  snapshot: 'NAME',
};
/** These can be given again and again. */
const LISTS = ['backing', 'allowPaths', 'keyFiles', 'with'];

/** The command line's name for an option. */
export function flagOf(option: string): string {
  const singular = LISTS.includes(option) ? option.replace(/s$/, '') : option;
  return singular.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

function spell(mention: Mention, face: Face | undefined): string {
  if (mention.kind === 'command') return `"imgmount ${mention.command}"`;
  const { kind, option, value } = mention;
  if (face && face.command === undefined) {
    const shown = JSON.stringify(LISTS.includes(option) ? [value] : value);
    return value === undefined ? `the option ${option}` : `the option ${option}: ${shown}`;
  }
  const word = value === undefined ? kind === 'add' && VALUE_NAMES[option] : shellQuote(value);
  return `--${flagOf(option)}${word ? ` ${word}` : ''}`;
}

function isOnOffer(mention: Mention, face: Face): boolean {
  if (mention.kind === 'command') return mention.command !== face.command;
  const { kind, option, value } = mention;
  if (kind === 'given') return face.given.includes(option);
  const isNew = value !== undefined || LISTS.includes(option) || !face.given.includes(option);
  return isNew && face.offers.includes(option);
}

export function mentionsIn(sentence: Sentence): Mention[] {
  return typeof sentence === 'string' ? [] : sentence.filter((part) => typeof part !== 'string');
}

/** One line, safe to print. Without a face, it has every remedy, spelled for the command line. */
export function worded({ cause, remedies }: Advice, face?: Face): string {
  const offered = remedies.filter((remedy) =>
    mentionsIn(remedy).every((mention) => !face || isOnOffer(mention, face)),
  );
  const textOf = (sentence: Sentence): string =>
    [sentence]
      .flat()
      .map((part) => (typeof part === 'string' ? part : spell(part, face)))
      .join('');
  return printable([cause, ...offered].map(textOf).join(' '));
}

export function faceOf(
  command: string | undefined,
  offers: readonly string[],
  given: readonly string[],
): Face {
  // An ephemeral overlay excludes a named one.
  return {
    command,
    given,
    offers: offers.filter((option) => option !== 'overlay' || !given.includes('ephemeral')),
  };
}
