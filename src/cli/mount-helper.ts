import { exists } from '../host/paths.js';
import { isUrl } from '../links.js';
import { main } from './main.js';
import { MOUNT_OPTIONS } from './options.js';
import { complain, discardStandardOutput } from './output.js';

/** As mount(8) reads them. */
const EXIT = { usage: 1, failure: 32 };
/** Options for mount(8) and systemd, and those that could not matter to one raw file. */
const IGNORED =
  /^(defaults|(no)?(auto|user|users|suid|dev|exec|fail|(dir|rel|strict)?atime)|owner|group|async|_netdev|comment=.*|[xX]-.*)$/;

/** What mount(8) runs for the type `imgmount`: `IMAGE MOUNTPOINT [-sfnv] [-o OPTIONS] [-t TYPE]`. */
export async function mountHelper(words: string[]): Promise<number> {
  const [image, mountpoint, ...rest] = words;
  if (image === undefined || mountpoint === undefined || image.startsWith('-')) {
    complain(
      'mount(8) runs this helper. Use: mount -t imgmount IMAGE MOUNTPOINT [-o ro,partitions,...]',
    );
    return EXIT.usage;
  }
  const hasFlag = (letter: string): boolean =>
    rest.some((word) => /^-[sfnv]+$/.test(word) && word.includes(letter));
  const lists = rest.filter((_word, index) => rest[index - 1] === '-o');
  const options = lists
    .flatMap((list) => list.match(/(?:"[^"]*"|[^,])+/g) ?? [])
    .map((option) => option.replaceAll('"', ''));
  const flags =
    options.findLast((option) => /^r[ow]$/.test(option)) === 'ro' ? ['--read-only'] : [];
  for (const option of options.filter(
    (candidate) => !IGNORED.test(candidate) && !/^r[ow]$/.test(candidate),
  )) {
    const flag = option.replace(/^[^=]*/, (name) => name.replaceAll('_', '-'));
    if (Object.hasOwn(MOUNT_OPTIONS, flag.replace(/=.*/s, ''))) flags.push(`--${flag}`);
    else if (!hasFlag('s')) {
      complain(
        `the mount option "${option}" is not supported. Use ro, or a flag of "imgmount mount --help" without its dashes.`,
      );
      return EXIT.usage;
    }
  }
  if (hasFlag('f') || (options.includes('nofail') && !isUrl(image) && !exists(image))) return 0;
  if (!hasFlag('v')) discardStandardOutput();
  return (await main(['mount', ...flags, '--', image, mountpoint])) === 0 ? 0 : EXIT.failure;
}
