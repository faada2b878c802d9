import type { Mounted } from '../daemon/messages.js';
import { fileError, hasCode, withRemedies } from '../errors.js';
import { volumeNamed } from '../volumes/report.js';

/** What `exec` replaces in its command's words. Other braces, such as awk's `{print}`, stay. */

/** `part2` and `disk2`, or words joined by dashes or one slash, as every other volume's name is. */
const NAME = String.raw`part\d+|disk\d*|(?=[^{}]*[A-Za-z])[\w+.]+(?:(?:-+[\w+.]+)+-*(?:/[\w+.-]+)?|-*/[\w+.-]+)`;
/** Not a shell's `${2}`. In doubled braces, it stands for itself. */
const PLACEHOLDER = new RegExp(
  String.raw`(?<!\$)(?:\{(\{(?:\d*|${NAME})\})\}|\{(\d*|${NAME})\})`,
  'g',
);

const isNumber = (text: string): boolean => /^\d+$/.test(text);

/** What a mount must show for these words. */
export function filesNeededBy(words: readonly string[]): { partitions: boolean; volumes: boolean } {
  const wanted = words.flatMap((word) =>
    [...word.matchAll(PLACEHOLDER)].flatMap(([, , inside]) => inside || []),
  );
  return { partitions: wanted.some(isNumber), volumes: !wanted.every(isNumber) };
}

export function fillPlaceholders(
  words: readonly string[],
  image: string,
  mounted: Mounted,
  standIn = (file: string): string => file,
): string[] {
  return words.map((word) =>
    word.replace(
      PLACEHOLDER,
      (_match, literal: string | undefined, inside: string) =>
        literal ?? standIn(pathFor(image, mounted, inside)),
    ),
  );
}

function pathFor(
  image: string,
  { path, partitionPaths, volumes, volumePaths }: Mounted,
  inside: string,
): string {
  if (inside === '') return path;
  if (!isNumber(inside)) {
    try {
      return volumePaths[volumeNamed(image, volumes, inside).name] as string;
    } catch (error) {
      if (!hasCode(error, 'not-found')) throw error;
      throw withRemedies(error, `To pass the braces on as they are, write {{${inside}}}.`);
    }
  }
  const found = partitionPaths[Number(inside)];
  if (found !== undefined) return found;
  const numbers = Object.keys(partitionPaths).map((known) => `{${known}}`);
  throw fileError(
    'not-found',
    image,
    `it has no partition ${inside}.`,
    `Use ${[...numbers, '{} for the whole disk'].join(', ')}.`,
  );
}
