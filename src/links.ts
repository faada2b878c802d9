// The query and the password of a link are secrets. Each face swaps such a link for a harmless
// name as it comes in, so that no message, record or mount table can hold one.

const URL_START = /^(https?|s3):\/\//i;
const LINK = /^(https?:\/\/)([^/?#]*@)?([^?#]*)(\?.*)?/is;

export type Links = readonly (readonly [name: string, link: string])[];

const LINKS = new Map<string, string>();

export const isUrl = (address: string): boolean => URL_START.test(address);

export function withoutSecrets(address: string): string {
  return address.replace(LINK, '$1$3');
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

export const revealed = (name: string): string => LINKS.get(name) ?? name;

/** The links that a job names, for the process or thread that will do it. */
export function linksIn(job: unknown): Links {
  const text = LINKS.size > 0 ? JSON.stringify(job) : '';
  return [...LINKS].filter(([name]) => text.includes(JSON.stringify(name)));
}

export function adoptLinks(links: Links = []): void {
  for (const [name, link] of links) LINKS.set(name, link);
}
