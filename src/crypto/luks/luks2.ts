import { SECTOR } from '../../units.js';
import type { CipherSpec } from '../cipher-spec.js';
import type { Kdf, Pbkdf2 } from '../key-derivation.js';
import {
  beingReencrypted,
  damaged,
  quoted,
  requireCipher,
  requireHash,
  requireKeySize,
  slotOrSkipped,
  stripeBytesFor,
  STRIPES,
  unsupported,
  type HeaderSource,
  type KeySlot,
  type LuksHeader,
  type SkippedSlot,
} from './header.js';
import { JsonObject } from './json-object.js';
import { readNewestCopy } from './luks2-copies.js';

const SECTOR_SIZES = [512, 1024, 2048, 4096];
const PRIORITY = { ignore: 0, normal: 1, prefer: 2 } as const;
const LONGEST_SALT = 64;
/** A shorter digest would let a wrong key pass. */
const DIGEST_BYTES = { least: 20, most: 64 } as const;
const OPAL = "the drive's own encryption (OPAL)";

export function readLuks2(source: HeaderSource, warn: (message: string) => void): LuksHeader {
  const copy = readNewestCopy(source, warn);
  const root = new JsonObject(copy.json);
  const config = root.object('config');
  refuseRequirements(config);
  const keyslots = root.numbered('keyslots');
  if (keyslots.some(([, slot]) => slot.text('type') === 'reencrypt')) throw beingReencrypted();
  const data = readSegment(onlySegment(root));

  // Writing the volume would destroy whatever of the header it overlaps.
  const slotsEnd = Math.max(
    2 * copy.bytes + config.large('keyslots_size'),
    ...keyslots.map(([, slot]) => slot.object('area')).map(endOfArea),
  );
  if (data.dataOffset > 0 && data.dataOffset < slotsEnd)
    throw damaged('its data overlaps its key slots');

  const digest = digestOfData(root);
  // Any other slot holds a key too, but not that of the data.
  const bound = digest.texts('keyslots');
  const slots = keyslots
    .filter(([number]) => bound.includes(String(number)))
    .sort(([, a], [, b]) => priorityOf(b) - priorityOf(a))
    .map(([number, slot]) => slotOrSkipped(number, () => readSlot(number, slot, data.cipher)));
  const value = digest.base64('digest', 1, DIGEST_BYTES.most);
  if (value.length < DIGEST_BYTES.least)
    throw damaged(
      `its digest has fewer than ${DIGEST_BYTES.least} bytes, so a wrong key could pass`,
    );
  return { ...data, digest: { kdf: readPbkdf2(digest), value }, slots };
}

function refuseRequirements(config: JsonObject): void {
  const requirements = config.has('requirements') ? config.object('requirements') : undefined;
  const [name] = requirements?.has('mandatory') ? requirements.texts('mandatory') : [];
  if (name === undefined) return;
  if (/^(on|off)line-reencrypt/.test(name)) throw beingReencrypted();
  if (name.startsWith('opal')) throw unsupported(OPAL);
  if (name === 'inline-hw-tags') throw unsupported(`integrity protection (${name})`);
  throw unsupported(`the LUKS2 requirement ${quoted(name)}`);
}

function onlySegment(root: JsonObject): JsonObject {
  const segments = root.numbered('segments');
  if (segments.length > 1) throw unsupported(`${segments.length} segments of data`);
  const [number, segment] = segments[0] ?? [];
  if (number !== 0 || !segment) throw root.invalid('segments');
  return segment;
}

function readSegment(segment: JsonObject): Omit<LuksHeader, 'digest' | 'slots'> {
  const type = segment.text('type');
  if (type.startsWith('hw-opal')) throw unsupported(OPAL);
  if (type !== 'crypt') throw unsupported(`a segment of the type ${quoted(type)}`);
  if (segment.has('integrity'))
    throw unsupported(
      `integrity protection with ${quoted(segment.object('integrity').text('type'))}`,
    );
  const cipher = requireCipher(segment.text('encryption'));
  const sectorBytes = segment.count('sector_size');
  if (!SECTOR_SIZES.includes(sectorBytes)) throw unsupported(`sectors of ${sectorBytes} bytes`);
  const dataOffset = segment.large('offset');
  if (dataOffset % SECTOR !== 0) throw segment.invalid('offset');
  const dataBytes = segment.text('size') === 'dynamic' ? undefined : segment.large('size');
  if (dataBytes === 0 || (dataBytes ?? 0) % sectorBytes !== 0) throw segment.invalid('size');
  return { cipher, sectorBytes, firstNumber: segment.large('iv_tweak'), dataOffset, dataBytes };
}

function digestOfData(root: JsonObject): JsonObject {
  const [digest, other] = root
    .numbered('digests')
    .map(([, candidate]) => candidate)
    .filter((candidate) => candidate.texts('segments').includes('0'));
  if (!digest || other) throw root.invalid('digests');
  const type = digest.text('type');
  if (type !== 'pbkdf2') throw unsupported(`a digest of the type ${quoted(type)}`);
  return digest;
}

const endOfArea = (area: JsonObject): number => area.large('offset') + area.large('size');

function priorityOf(slot: JsonObject): number {
  return slot.has('priority') ? slot.count('priority') : PRIORITY.normal;
}

function readSlot(number: number, slot: JsonObject, dataCipher: CipherSpec): KeySlot | SkippedSlot {
  if (priorityOf(slot) === PRIORITY.ignore) return { number, reason: 'its priority is "ignore"' };
  const requireType = (part: JsonObject, wanted: string, what: string): JsonObject => {
    const type = part.text('type');
    if (type !== wanted) throw unsupported(`${what} of the type ${quoted(type)}`);
    return part;
  };
  requireType(slot, 'luks2', 'a slot');
  const area = requireType(slot.object('area'), 'raw', 'an area');
  const splitter = requireType(slot.object('af'), 'luks1', 'a splitter');
  if (splitter.count('stripes') !== STRIPES) throw splitter.invalid('stripes');
  const volumeKeyBytes = requireKeySize(dataCipher, slot.count('key_size'));
  if (area.large('size') < stripeBytesFor(volumeKeyBytes)) throw area.invalid('size');
  const cipher = requireCipher(area.text('encryption'));
  return {
    number,
    kdf: readKdf(slot.object('kdf')),
    offset: area.large('offset'),
    cipher,
    cipherKeyBytes: requireKeySize(cipher, area.count('key_size')),
    stripeHash: requireHash(splitter.text('hash')),
    volumeKeyBytes,
  };
}

function readPbkdf2(kdf: JsonObject): Pbkdf2 {
  return {
    kind: 'pbkdf2',
    hash: requireHash(kdf.text('hash')),
    salt: kdf.base64('salt', 1, LONGEST_SALT),
    iterations: kdf.count('iterations'),
  };
}

function readKdf(kdf: JsonObject): Kdf {
  const kind = kdf.text('type');
  if (kind === 'pbkdf2') return readPbkdf2(kdf);
  if (kind !== 'argon2i' && kind !== 'argon2id')
    throw unsupported(`the key derivation ${quoted(kind)}`);
  return {
    kind,
    salt: kdf.base64('salt', 1, LONGEST_SALT),
    passes: kdf.count('time'),
    memoryKiB: kdf.count('memory'),
    lanes: kdf.count('cpus'),
  };
}
