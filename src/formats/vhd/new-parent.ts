// What a child records of its parent, when it is made or relinked.
import { basename, win32 } from 'node:path';
import { pathToFileURL } from 'node:url';
import { fileError } from '../../errors.js';
import { uuidBytes } from '../../guid.js';
import { KiB } from '../../units.js';
import type { NewParent } from '../contract/layer.js';
import { timeStampOf } from './footer.js';
import { LOCATOR_COUNT, type Header, type HeaderFields } from './header.js';
import { parentNameIn, pathIn, type StoredLocator } from './locators.js';

/** Room for VirtualBox, which rewrites a locator in place when the parent moves. */
const LEAST_NEW_SPACE = KiB;

export interface ParentNames {
  readonly parentName: Buffer;
  readonly locators: readonly StoredLocator[];
}

export function parentTime({ modifiedMs }: NewParent): number {
  return timeStampOf(modifiedMs);
}

export function parentIdentity(
  child: string,
  parent: NewParent,
): Pick<HeaderFields, 'parentUniqueId' | 'parentTimeStamp'> {
  const { format, description, absolutePath } = parent;
  if (format !== 'vhd' || description.uuid === undefined) {
    throw fileError(
      'invalid-argument',
      child,
      `the parent of a VHD is a VHD file, and ${absolutePath} is not. Make the child a qcow2.`,
    );
  }
  return { parentUniqueId: uuidBytes(description.uuid), parentTimeStamp: parentTime(parent) };
}

/**
 * The relative path comes first, as Xen takes
 * the first that leads to a file, and a copied folder would otherwise use the original's parent.
 */
export function namesOf(parent: NewParent): ParentNames {
  const { absolutePath } = parent;
  return {
    parentName: Buffer.from(basename(absolutePath), 'utf16le').swap16(),
    locators: [windowsLocator('W2ru', dotted(parent)), windowsLocator('W2ku', absolutePath)],
  };
}

/**
 * The names for a child that has some already, or undefined if its relative one still fits. What
 * only another system can spell is kept: a Windows drive or share, or a Mac's alias.
 */
export function renamedParent(
  parent: NewParent,
  old: { header: Header; locators: readonly StoredLocator[]; isXens: boolean },
): ParentNames | undefined {
  const path = dotted(parent);
  const fits = (locator: StoredLocator): boolean =>
    locator.platform === 'W2ru' && !pathIn(locator).includes('/') && isSame(pathIn(locator), path);
  if (old.locators.some(fits)) return undefined;

  const kept = old.locators.filter(isForeign);
  // Xen requires every locator to lead to the parent, wherever their folder is mounted.
  const url = old.isXens ? `file://${path}` : pathToFileURL(parent.absolutePath).href;
  const fresh = [
    windowsLocator('W2ru', path),
    windowsLocator('W2ku', old.isXens ? path : parent.absolutePath),
    // VirtualBox cannot update this kind, so a child that has none gets none.
    ...(old.locators.some(({ platform }) => platform === 'MacX')
      ? [{ platform: 'MacX', data: Buffer.from(url), space: LEAST_NEW_SPACE }]
      : []),
  ].filter(({ platform }) => !kept.some((locator) => locator.platform === platform));
  const hasName = isSame(win32.basename(parentNameIn(old.header)), basename(parent.absolutePath));
  return {
    parentName: hasName ? old.header.fields.parentName : namesOf(parent).parentName,
    locators: [...fresh, ...kept].slice(0, LOCATOR_COUNT),
  };
}

function isForeign(locator: StoredLocator): boolean {
  if (['W2ru', 'Wi2r', 'MacX'].includes(locator.platform)) return false;
  return !['W2ku', 'Wi2k'].includes(locator.platform) || /^([a-z]:|\\\\)/i.test(pathIn(locator));
}

/** As Windows compares paths. */
function isSame(a: string, b: string): boolean {
  return win32.normalize(a).toLowerCase() === win32.normalize(b).toLowerCase();
}

function dotted({ relativePath }: NewParent): string {
  return relativePath.startsWith('../') ? relativePath : `./${relativePath}`;
}

function windowsLocator(platform: string, path: string): StoredLocator {
  const data = Buffer.from(path.replaceAll('/', '\\'), 'utf16le');
  return { platform, data, space: LEAST_NEW_SPACE };
}
