import { FormatOptions } from '../formats/contract/format-options.js';

/** What `-o help` prints: the keys of the stated or the named format, or else of every one. */
export async function formatOptionsHelp(
  lists: readonly string[] | undefined,
  stated: string | undefined,
  path: string | undefined,
): Promise<string[] | undefined> {
  if (!Object.hasOwn(FormatOptions.parse(lists ?? []), 'help')) return undefined;
  const { createOptionsOf } = await import('../tools/create.js');
  return createOptionsOf(stated, path).flatMap(({ name, options }) => [
    `${name} takes${options.length > 0 ? ':' : ' no options.'}`,
    ...options.map((option) => `  ${option}`),
  ]);
}
