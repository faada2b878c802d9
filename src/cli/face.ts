import { faceOf, flagOf, type Face } from '../advice.js';
import type { Command } from './options.js';

/** The face of the one command that this process runs, once its words are parsed. */
let current: Face | undefined;

/** An option's name in the layers below, of which `flagOf` is the reverse. */
function optionOf(flag: string): string {
  const name = flag.replace(/-(.)/g, (_match, letter: string) => letter.toUpperCase());
  return flagOf(`${name}s`) === flag ? `${name}s` : name;
}

export function speakFor(
  { names, options }: Command,
  argv: Readonly<Record<string, unknown>>,
): void {
  const flags = Object.keys(options);
  const given = flags.filter((flag) => argv[flag] !== undefined && argv[flag] !== false);
  current = faceOf(names[0], flags.map(optionOf), given.map(optionOf));
}

export function currentFace(): Face | undefined {
  return current;
}
