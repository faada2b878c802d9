// The query and the password of a link are secrets. Each face swaps such a link for a harmless
// name as it comes in, so that no message, record or mount table can hold one.

const URL_START = /^(https?|s3):\/\//i;
const LINK = /^(https?:\/\/)([^/?#]*@)?([^?#]*)(\?.*)?/is;
const LINK_IN_LIST = /(?<=(?:^|,)backing_file=)(?:[^,]|,,)+/g;

export type Links = readonly (readonly [name: string, link: string])[];

const LINKS = new Map<string, string>();

export const isUrl = (address: string): boolean => URL_START.test(address);

export function withoutSecrets(address: string): string {
  // With an unescaped slash in a password, as many of AWS's keys have, the secret may be anywhere.
  const isMalformed =
    /^s3:\/\/[^/]*[:@]/i.test(address) || (LINK.test(address) && !URL.canParse(address));
  return isMalformed ? address.replace(/\/\/.*/s, '//...') : address.replace(LINK, '$1$3');
}

/** A name for an address that can be shown, and that `revealed` turns back. */
export function concealed(address: string): string {
  const bare = withoutSecrets(address);
  if (bare === address || LINKS.has(address)) return address;
  for (let count = 1; ; count++) {
    const name = `${bare}?(hidden${count > 1 ? count : ''})`;
    if ((LINKS.get(name) ?? address) !== address) continue;
    LINKS.set(name, address);
    return name;
  }
}

/** For a word of a command line, which may also be a list like `backing_file=LINK,size=1G`. */
export const concealedWord = (word: string): string =>
  concealed(word).replace(LINK_IN_LIST, (link) => inList(concealed(link.replaceAll(',,', ','))));

const inList = (value: string): string => value.replaceAll(',', ',,');

export const revealed = (name: string): string => LINKS.get(name) ?? name;

/** The links that a job names, for the process or thread that will do it. */
export function linksIn(job: unknown): Links {
  const text = LINKS.size > 0 ? JSON.stringify(job) : '';
  const isNamed = (name: string): boolean => text.includes(JSON.stringify(name).slice(1, -1));
  return [...LINKS].filter(([name]) => isNamed(name) || isNamed(inList(name)));
}

export function adoptLinks(links: Links = []): void {
  for (const [name, link] of links) LINKS.set(name, link);
}
