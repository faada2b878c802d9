import { faceOf, type Face } from '../advice.js';
import { readKeyFile, type GivenKey } from '../crypto/given-keys.js';
import { ImgmountError } from '../errors.js';
import { concealed } from '../links.js';
import { closest } from '../suggest.js';
import type { MountOptions, OpenOptions } from './types.js';

/** What a value must be, in words and as a test. */
type Rule = readonly [string, (value: unknown) => boolean];

const isText = (value: unknown): boolean => typeof value === 'string';
const FLAG: Rule = ['true or false', (value) => typeof value === 'boolean'];
const TEXT: Rule = ['a string', isText];
const TEXTS: Rule = [
  'an array of strings',
  (value) => Array.isArray(value) && Array.from(value).every(isText),
];
const oneOf = (...choices: unknown[]): Rule => [
  `"${choices.join('" or "')}"`,
  (value) => choices.includes(value),
];

const OPEN_RULES: Record<keyof OpenOptions, Rule> = {
  readOnly: FLAG,
  readWrite: FLAG,
  format: TEXT,
  backing: TEXTS,
  disk: TEXT,
  snapshot: TEXT,
  overlay: TEXT,
  ephemeral: FLAG,
  copyOnRead: FLAG,
  cache: oneOf('writethrough', 'writeback'),
  allowPaths: TEXTS,
  confine: FLAG,
  forceShare: FLAG,
  ignoreParentId: FLAG,
  allowParentWrite: FLAG,
  ignoreMachineState: FLAG,
  with: TEXTS,
  keys: [
    'an array of strings or Buffers',
    (value) =>
      Array.isArray(value) &&
      Array.from(value).every((key) => isText(key) || key instanceof Uint8Array),
  ],
  keyFiles: TEXTS,
  sectorSize: ['a number', (value) => typeof value === 'number'],
  onNotice: ['a function', (value) => typeof value === 'function'],
};
const MOUNT_RULES: Record<keyof MountOptions, Rule> = {
  ...OPEN_RULES,
  partitions: FLAG,
  volumes: FLAG,
  allowOther: FLAG,
  transport: oneOf('kernel', 'libfuse'),
};

const ADDRESS_LISTS = ['backing', 'with', 'allowPaths'];

/** Other words for an option, which must not be passed over as if they meant nothing. */
const SYNONYMS: Record<string, string> = {
  ro: 'readonly',
  rw: 'readwrite',
  writable: 'readonly',
  writeable: 'readonly',
};

const invalid = (problem: string): ImgmountError => new ImgmountError('invalid-argument', problem);

function meantBy(name: string): string | undefined {
  const names = Object.keys(MOUNT_RULES);
  const folded = names.map((known) => known.toLowerCase());
  const word = name.toLowerCase().replace(/[-_]/g, '');
  return names[
    folded.indexOf(
      closest(Object.hasOwn(SYNONYMS, word) ? String(SYNONYMS[word]) : word, folded) ?? '',
    )
  ];
}

/** A copy with the known options alone. Names that are nothing like one of them are left out. */
function checked<Options>(given: unknown, rules: Record<string, Rule>): Options & { face: Face } {
  if (typeof given !== 'object' || given === null || Array.isArray(given))
    throw invalid('the options must be an object, such as { readOnly: true }.');
  for (const name of Object.keys(given).filter((key) => !Object.hasOwn(MOUNT_RULES, key))) {
    const meant = meantBy(name);
    if (meant) throw invalid(`there is no option ${name}. Did you mean ${meant}?`);
  }
  const entries = Object.entries(rules).flatMap(([name, [wanted, holds]]) => {
    const value = (given as Record<string, unknown>)[name];
    if (value === undefined || value === null) return [];
    if (!holds(value)) throw invalid(`the option ${name} must be ${wanted}.`);
    return [[name, ADDRESS_LISTS.includes(name) ? (value as string[]).map(concealed) : value]];
  });
  const options = Object.fromEntries(entries) as Record<string, unknown>;
  const used = Object.keys(options).filter((name) => options[name] !== false);
  return { ...(options as Options), face: faceOf(undefined, Object.keys(rules), used) };
}

/** As the layers below take them. */
export type Checked<Options> = Omit<Options, 'keys' | 'keyFiles'> & {
  face: Face;
  givenKeys: GivenKey[];
};

function withGivenKeys<Options extends OpenOptions>({
  keys = [],
  keyFiles = [],
  ...rest
}: Options & { face: Face }): Checked<Options> {
  const direct = keys.map((key, index) => ({
    label: `keys[${index}]`,
    base64: Buffer.from(key).toString('base64'),
  }));
  return { ...rest, givenKeys: [...direct, ...keyFiles.map(readKeyFile)] };
}

export const openOptionsFrom = (given: unknown): Checked<OpenOptions> =>
  withGivenKeys(checked<OpenOptions>(given, OPEN_RULES));
export const mountOptionsFrom = (given: unknown): Checked<MountOptions> =>
  withGivenKeys(checked<MountOptions>(given, MOUNT_RULES));

export function pathFrom(given: unknown, what: string): string {
  if (typeof given === 'string' && given !== '') return concealed(given);
  throw invalid(`${what} must be a path, as a string.`);
}
